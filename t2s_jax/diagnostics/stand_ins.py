"""Random weights and image files that take as long to work on as a run's own."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict
from PIL import Image

from t2s_jax.config.terms import batch_contents
from t2s_jax.datasets.batching.crops import Cropper
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.formats.sizes import resize_image, resize_label
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState, first_parts, new_state, state_shapes

_IMAGES = 2
_PLAIN_FOLDER = {
    "name": "folder", "split": "train", "list": "", "label_map": (), "images": "auto", "labels": "auto",
    "bands": (), "tile": (),
}  # fmt: skip


def random_weights(shapes: Any) -> Any:
    rng = np.random.default_rng(0)

    def draw(path: Any, leaf: Any) -> np.ndarray:
        centre = getattr(path[-1], "key", None) in ("scale", "var")
        return centre + 0.02 * rng.standard_normal(leaf.shape, np.float32)

    return jax.tree.map_with_path(draw, shapes)


def random_state(method: Method) -> TrainState:
    shapes = state_shapes(method)
    return new_state(
        random_weights(shapes.student), random_weights(shapes.frozen), method.config.seed, first_parts(method)
    )


def random_dataset(config: ConfigDict, role: str, folder: Path) -> Dataset:
    """Labelled PNGs in `folder`, as large as the role's data set is published, or else of its `size`."""
    settings = config[role]
    rng = np.random.default_rng(0)
    if settings.name == "demo":
        return open_dataset(config, role)
    size = LAYOUTS.get(settings.name, LAYOUTS["folder"]).stored_size or settings.size
    for kind in ("images", "labels"):
        (folder / role / kind).mkdir(parents=True)
    for number in range(_IMAGES):
        # With this much noise, a file is as large as one of Cityscapes', and as slow to decode.
        smooth = resize_image(rng.integers(0, 250, (32, 64, 3), np.uint8), size)
        image = smooth + rng.integers(0, 3, smooth.shape, np.uint8)
        label = resize_label(rng.integers(0, len(config.classes), (8, 16), np.uint8), size)
        for kind, pixels in (("images", image), ("labels", label)):
            Image.fromarray(pixels).save(folder / role / kind / f"{number}.png", compress_level=3)
    as_folder = ConfigDict(settings.to_dict() | _PLAIN_FOLDER | {"root": str(folder / role)})
    return FileDataset(as_folder, config.classes, labelled=role != "target")


def random_cropper(config: ConfigDict, folder: Path) -> Cropper:
    contents = batch_contents(config)
    source = random_dataset(config, "source", folder)
    target = random_dataset(config, "target", folder) if contents.target or contents.style else None

    def translated(index: int, size: tuple[int, ...]) -> np.ndarray:
        return resize_image(source.stored(index).image, size)

    return Cropper(
        contents,
        config.seed,
        source,
        target,
        max_class_share=config.augment.max_class_share,
        translation=translated if contents.translated else None,
        scale_jitter=config.augment.scale_jitter,
        source_zooms=config.augment.source_zooms,
    )
