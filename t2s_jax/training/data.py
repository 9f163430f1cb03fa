"""A run's data, set up as its config says."""

from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.config.loading import with_changes
from t2s_jax.config.terms import batch_contents, uses_tf_data
from t2s_jax.datasets.batching.crops import Cropper, SourcePart
from t2s_jax.datasets.batching.engine_images import Translation, style_paths, translations
from t2s_jax.datasets.batching.rare_classes import rare_classes
from t2s_jax.datasets.catalog import usable_census
from t2s_jax.datasets.dataset import Census, Dataset
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.datasets.sides import twin_classes
from t2s_jax.datasets.tf_runtime import tensorflow
from t2s_jax.errors import UserError
from t2s_jax.packages import is_installed
from t2s_jax.runtime.progress import say, warn

NO_RARE_CLASSES = "no image has more than rare_classes.min_pixels of any class, so images are drawn uniformly"


class TrainingData(NamedTuple):
    cropper: Cropper
    source_pixels: np.ndarray
    """[C]: each class's pixels in the whole source."""
    datasets: dict[str, Dataset]


def engine_pictures(config: ConfigDict, source: Dataset) -> tuple[list[str], Translation | None]:
    """The style pictures, and the reader of translated images, where an engine uses them."""
    contents = batch_contents(config)
    settings = config.translation
    styles = style_paths(settings.styles) if contents.style and settings.styles else []
    ending = LAYOUTS.get(config.source.name, LAYOUTS["folder"]).image_ending
    return styles, translations(settings.folder, source, ending) if contents.translated else None


def load_pipeline(config: ConfigDict) -> None:
    """Imports TensorFlow where the run reads through it, so that its start is not timed as a step."""
    if not uses_tf_data(config):
        return
    if is_installed("tensorflow"):
        tensorflow()
    else:
        say("TensorFlow is not installed, so threads take tf.data's place. The batches are the same.")


def require_safe_mirroring(config: ConfigDict, source: Dataset) -> None:
    mirrors = config.augment.flip_probability > 0 or config.teacher.mirror or config.inference.mirror
    if config.source.name == "folder" and mirrors and (twins := twin_classes(source, len(config.classes))):
        first, second = (config.classes[index] for index in twins[0])
        raise UserError(
            f"The classes {first} and {second} differ by their side, so a mirrored crop would teach the "
            "wrong one. Set augment.flip_probability=0, and leave teacher.mirror and inference.mirror off."
        )


def prepare_inputs(config: ConfigDict, datasets: dict[str, Dataset], warns: bool = True) -> TrainingData:
    """Reads every label that the cache does not know, so that a bad one stops the run now."""
    source = datasets["source"]
    styles, translation = engine_pictures(config, source)
    for role in datasets.keys() & {"val", "labelled"}:
        usable_census(config, role, datasets[role], warns=warns)
    census = usable_census(config, "source", source, warns=warns)
    rare = rare_classes(config, census) if config.rare_classes.enabled else None
    if config.rare_classes.enabled and rare is None:
        warn(f"source: {NO_RARE_CLASSES}")
    cropper = Cropper(
        batch_contents(config),
        config.seed,
        source,
        datasets.get("target"),
        rare,
        config.target.margins,
        config.augment.max_class_share,
        config.augment.flip_probability,
        styles,
        translation,
        datasets.get("labelled"),
        config.labelled.share,
        config.augment.centred_labels,
        config.augment.scale_jitter,
        config.augment.source_zooms,
        _parts_of(config, source, census) if config.more_sources else (),
        config.augment.turns,
    )
    return TrainingData(cropper, census.pixels.sum(0, dtype=int), datasets)


def _parts_of(config: ConfigDict, source: Dataset, census: Census) -> list[SourcePart]:
    """Those without a share divide what the others leave, by their numbers of images."""
    numbers = source.part_numbers()
    sources = []
    for number, own in enumerate([{}, *map(dict, config.more_sources)]):
        changes = {key: x for key, x in own.items() if key.startswith("rare_classes.")}
        changes["source.name"] = own.get("name", config.source.name)
        sources.append((with_changes(config, changes), own.get("share"), np.flatnonzero(numbers == number)))
    left = 1 - sum(share or 0 for _, share, _ in sources)
    unshared = sum(len(indices) for _, share, indices in sources if share is None)
    parts = []
    for own, share, indices in sources:
        of_part = Census(census.pixels[indices], census.areas[indices])
        rare = rare_classes(own, of_part) if own.rare_classes.enabled else None
        parts.append(SourcePart(indices, left * len(indices) / unshared if share is None else share, rare))
    return parts
