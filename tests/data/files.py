"""Small data sets on disk."""

import cv2
import numpy as np
from PIL import Image

from t2s_jax.config import load_config
from t2s_jax.config.terms import roles_of
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.demo import CLASSES, draw_scene
from t2s_jax.training.data import prepare_inputs
from tests.reference.formula import scene

CITYSCAPES_IDS = np.zeros(256, np.uint8)
CITYSCAPES_IDS[:19] = 7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 31, 32, 33


def save(pixels, path, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(path, **options)
    return path


def write_pair(image_path, label_path, size=(48, 64), ids=None):
    """Gives the label's train ids."""
    image, label = scene(image_path.stem, *size)
    save(image, image_path)
    if label_path:
        save(label if ids is None else ids[label], label_path)
    return label


def write_folder(root, count=3, size=(48, 64)):
    for i in range(count):
        write_pair(root / "images" / f"{i}.png", root / "labels" / f"{i}.png", size)
    return root


def on_folder(root, size=(48, 64), name="folder"):
    """Changes that give every role the same data."""
    settings = {"name": name, "root": str(root), "size": size, "split": "train"}
    return {f"{role}.{k}": v for role in ("source", "target", "val") for k, v in settings.items()}


def config_of(root, size=(48, 64), name="folder", changes=None):
    return load_config("gta2cs_mitb5", on_folder(root, size, name) | {"crop_size": 32} | (changes or {}))


def cropper_of(config):
    return prepare_inputs(config, open_datasets(config, roles_of(config))).cropper


def write_scenes(root, split, count):
    """The demo's, by day or at dusk."""
    for number in range(count):
        image, label = draw_scene(split, number, dusk=split != "day")
        save(image, root / f"images/{number}.png")
        save(label, root / f"masks/{number}.png")
    (root / "classes.txt").write_text("\n".join(CLASSES))
    return root


def write_adapts_folders(root):
    for folder, split, count in (("source", "day", 24), ("target", "dusk", 10), ("val", "dusk_val", 4)):
        write_scenes(root / folder, split, count)
    return root


def write_sided(root, kind, count=12):
    """Two ellipses side by side: `twins`, `one` labelled of twins, `coloured`, or twins `anywhere`."""
    for number in range(count):
        rng = np.random.default_rng(number)
        image, label = np.full((96, 96, 3), rng.integers(150, 200), "u1"), np.zeros((96, 96), "u1")
        for index, x in enumerate(rng.permutation([27, 69]) if kind == "anywhere" else (27, 69)):
            ellipse = (
                (x + rng.integers(-4, 5), 48 + rng.integers(-6, 7)),
                rng.integers((12, 22), (17, 32)),
                0,
                0,
                360,
            )
            colour = [(200, 40, 40), (40, 40, 200)][index] if kind == "coloured" else (60, 60, 60)
            cv2.ellipse(image, *ellipse, colour, -1)
            cv2.ellipse(label, *ellipse, 1 - index if kind == "one" else 1 + index, -1)
        save(rng.normal(image, 6).clip(0, 255).astype("u1"), root / f"images/{number}.png")
        save(label, root / f"labels/{number}.png")
    return root
