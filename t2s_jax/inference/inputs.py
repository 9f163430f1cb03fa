"""What a `Segmenter` takes: paths, Pillow images and arrays."""

import os
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageOps

from t2s_jax.constants import IGNORE
from t2s_jax.formats.images.decoding import as_rgb, chosen_bands, pixels_and_gaps
from t2s_jax.formats.images.intensity import Scale

Picture = np.ndarray | Image.Image | str | os.PathLike[str]


def as_model_input(
    picture: Picture, scale: Scale | str, bands: Sequence[int]
) -> tuple[np.ndarray, np.ndarray | None]:
    """uint8 [H, W, 3], and where a file has no data."""
    if isinstance(picture, str | os.PathLike):
        pixels, gaps = pixels_and_gaps(os.path.expanduser(picture), bands)
        return _as_rgb(pixels, scale, ()), gaps
    if isinstance(picture, Image.Image):
        upright = ImageOps.exif_transpose(picture)
        picture = upright if upright.mode[0] in "IF" else upright.convert("RGBA")
    return _as_rgb(np.asarray(picture), scale, bands), None


def without_gaps(mask: np.ndarray, gaps: np.ndarray | None) -> np.ndarray:
    """Where the image has no data, the mask has none."""
    return mask if gaps is None else np.where(gaps, np.uint8(IGNORE), mask)


def _as_rgb(image: np.ndarray, scale: Scale | str, bands: Sequence[int]) -> np.ndarray:
    depth = image.shape[2] if image.ndim == 3 else 1
    banded = depth > 4 and (image.dtype != np.uint8 or bands) and depth < min(image.shape[:2])
    if image.ndim not in (2, 3) or not (depth <= 4 or banded) or not image.size:
        raise ValueError(
            f"An image must be uint8 [H, W, 3], RGBA or grey, not {image.dtype} {list(image.shape)}."
        )
    if image.dtype == np.uint8 and depth == 3:
        return image
    if image.dtype != np.uint8 and isinstance(scale, str):
        raise ValueError(
            f"An image must be uint8 [H, W, 3] for this model, not {image.dtype}. Or say which values "
            "are black and white: segmenter.scale = (0, 4095)."
        )
    is_grey_and_alpha = depth == 2 and image.dtype == np.uint8 and not bands
    pixels = chosen_bands(
        np.atleast_3d(image), (1,) if depth == 1 or is_grey_and_alpha else bands, "The image"
    )
    return as_rgb(pixels, None if isinstance(scale, str) else scale, "the image")
