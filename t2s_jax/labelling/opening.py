"""The model that `label` starts from: a workdir's, or one that knows nothing but the classes' names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from t2s_jax.adapting.fingerprint import typical_size
from t2s_jax.adapting.rules import BUDGETS, size_without_labels
from t2s_jax.config import defaults
from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.finding.class_names import background_in
from t2s_jax.datasets.palettes import colours_for
from t2s_jax.errors import UserError
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.formats.class_files import NAMES
from t2s_jax.formats.sizes import Size
from t2s_jax.inference.input_plan import InputPlan
from t2s_jax.inference.zoom import memory_of
from t2s_jax.method.method import Method
from t2s_jax.ops.hardware import current
from t2s_jax.runtime import buckets
from t2s_jax.runtime.progress import say
from t2s_jax.training.scales import with_measured_scales
from t2s_jax.training.starting import pretrained_origin, starting_state
from t2s_jax.workdir import checkpoints, ownership
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import Trained, open_trained
from t2s_jax.workdir.provenance import Provenance, contents_of, write_provenance

_MEASURED_IMAGES = 5


def trained_step(workdir: Workdir) -> Path:
    """The checkpoint that the answers correct."""
    if buckets.url_of(workdir.path):
        raise UserError("`label` needs a local workdir. Copy it from the bucket first.")
    if not (steps := workdir.steps()):
        raise UserError(
            f"{workdir} is no workdir with a model. Give one that `adapt` has made or, to start from a "
            "folder of images alone, add --classes NAME,NAME."
        )
    return workdir.start if workdir.keeps_start() else steps[0]


def open_model(workdir: Workdir, changes: Mapping[str, Any]) -> Trained:
    trained = open_trained(trained_step(workdir), changes=changes)
    if not workdir.keeps_start() and trained.step != trained.config.steps:
        raise UserError(
            f"The run in {workdir} has not finished. Resume it first, with the command that began it."
        )
    if InputPlan.of(trained.config).window:
        raise UserError("`label` cannot correct a model that slides over the image. Make one with `adapt`.")
    return trained


def start_without_source(
    images: Path, classes: Sequence[str] | str, workdir: Workdir, changes: Mapping[str, Any]
) -> None:
    """Makes a workdir whose model gives every class the same chance, unless an earlier call has."""
    if buckets.url_of(workdir.path):
        raise UserError("`label` needs a local workdir.")
    if not images.exists():
        raise UserError(f"There is no folder {images}.")
    classes = _with_background(classes)
    settings: dict[str, Any] = {
        "classes": classes,
        "val.name": "none",
        "val.root": "none",
        "target.split": "*",
    }
    for role in ("source", "target"):  # a config must have a source, though this one is never read
        settings |= {f"{role}.name": "folder", f"{role}.root": str(images.absolute())}
    settings |= {
        "model.encoder": BUDGETS["quick", current().platform != "cpu"].encoder,
        "model.decoder": "patch",
    }
    settings |= {
        "model.decoder_width": 1,
        "model.upsampling": 1,
        "steps": 0,
        "head_start.steps": 1,
        "pull.weight": 0,
    }
    config = resolve(with_changes(defaults(), settings | dict(changes)))
    if workdir.steps():
        stored = open_model(workdir, changes).config
        if stored.classes != config.classes or Path(stored.target.root).resolve() != images.resolve():
            raise UserError(
                f"{workdir} holds a model of other classes or images. Choose another --workdir, or go "
                f"on with that one: t2s label {workdir}"
            )
        return
    target = open_datasets(config, ["target"])["target"]
    config = with_measured_scales(config, {"target": target})
    size = changes.get("target.size") or size_without_labels(typical_size(_some_sizes(target)))
    colours = colours_for(target, len(config.classes), background_in(config.classes))
    config = resolve(
        with_changes(config, {"target.size": size, "val.size": size, "palette": colours} | dict(changes))
    )
    state = starting_state(Method.of(config))
    for network in (state.student, state.teacher):
        decoder = network["params"]["decoder"]
        decoder["classifier"] = jax.tree.map(np.zeros_like, decoder["classifier"])
    with workdir.locked():
        ownership.require_room(workdir, overwrite=False)
        write_provenance(
            workdir, Provenance(config, {"target": contents_of(target)}, pretrained_origin(config))
        )
        meta = {"config": config.to_dict(), "data": {}, "source_pixels": [0] * len(config.classes)}
        target.size = config.target.size
        checkpoints.save(
            workdir.checkpoints, state, meta | {"memory": memory_of(target, config.target.tile)}, keep=1
        )


def _with_background(classes: Sequence[str] | str) -> Sequence[str] | str:
    """One name alone is an object, which must be told from something."""
    if classes == "auto":
        raise UserError("--classes must be names, such as soil,crop,weed.")
    names = (
        [each.strip() for each in classes.split(",") if each.strip()] if isinstance(classes, str) else classes
    )
    if len(names) != 1 or Path(names[0]).expanduser().is_file() or NAMES.fullmatch(Path(names[0]).name):
        return classes
    say(f"One class is too few, so the class background is added for all that is not {names[0]}.")
    return ("background", names[0])


def _some_sizes(target: Dataset) -> list[Size]:
    """Of the first few images that can be read, from all over the target."""
    sizes = []
    faults = []
    for index in dict.fromkeys([*evenly_spaced(range(len(target)), _MEASURED_IMAGES), *range(len(target))]):
        try:
            sizes.append(target.stored(index).image.shape[:2])
        except UserError as error:
            faults.append(error)
        if len(sizes) == _MEASURED_IMAGES:
            break
    if not sizes:
        raise faults[0]
    return sizes
