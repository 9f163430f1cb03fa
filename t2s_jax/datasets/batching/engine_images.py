"""Folders of unlabelled pictures that translation engines read."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.demo import DemoDataset
from t2s_jax.datasets.finding.walking import Found, walk_images
from t2s_jax.datasets.reading.image_files import ImageFiles
from t2s_jax.datasets.subset import Subset
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats.sizes import Size, resize_image, same_proportions

Translation = Callable[[int, Size], np.ndarray]
"""Reads the translation of a source image, at that image's size."""


GAN_ENDING = re.compile(r"[_-](fake(_B)?|synthesized_image|translated|stylized([_-].*)?|generated)$")


def style_paths(folder: str) -> list[str]:
    return [file.path for file in sorted(_pictures_in(folder, "translation.styles"))]


def translations(folder: str, source: Dataset, ending: str) -> Translation:
    """`ending` follows the stem of a source file."""
    if folder == "demo" and isinstance(source, DemoDataset):
        return lambda index, size: resize_image(source.translated(index), size)
    files = _pictures_in(folder, "translation.folder")
    names = source.whole.names if isinstance(source, Subset) else source.names
    uses = Counter(name.rpartition("/")[2] for name in names)
    by_stem = defaultdict(list)
    for file in files:
        stem = file.stem.removesuffix(ending)
        by_stem[stem if stem in uses else GAN_ENDING.sub("", file.stem).removesuffix(ending)].append(file)

    def matches(name: str) -> list[Found]:
        *folders, stem = name.split("/")
        same_place = [f for f in by_stem[stem] if list(f.folders[len(f.folders) - len(folders) :]) == folders]
        # Where stems repeat, a file in another folder is another image's.
        return same_place if same_place or uses[stem] > 1 else by_stem[stem]

    found = [matches(name) for name in source.names]
    if unmatched := [name for name, files in zip(source.names, found, strict=True) if len(files) != 1]:
        raise UserError(
            f"translation.folder {folder} must hold one image named as each source image, but has "
            f"none or several for {abridge(unmatched)}."
        )
    paths = [files[0].path for files in found]
    images = ImageFiles(paths, [0] * len(paths), "auto", ())

    def read(index: int, size: Size) -> np.ndarray:
        image = images.read(index)
        if not same_proportions(image.shape, size):
            raise UserError(
                f"{paths[index]} has another aspect ratio than its source image, so the label would not fit. "
                "Translate the whole image."
            )
        return resize_image(image, size)

    return read


def _pictures_in(folder: str, key: str) -> list[Found]:
    root = Path(folder).expanduser()
    if not root.is_dir() or not (files := list(walk_images(root))):
        raise UserError(f"No images in {folder}. Put them there, or change {key}.")
    return files
