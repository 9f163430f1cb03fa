"""The pictures that the page shows, as the bytes of image files."""

import io
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
from PIL import Image, ImageColor

from t2s_jax.formats.sizes import fitted_size
from t2s_jax.labelling.target import Target

_PREVIEW_SIDE, _THUMBNAIL_SIDE = 1600, 320
_COLOURS = (
    "#56b4e9", "#e69f00", "#0072b2", "#f0e442", "#cc79a7", "#009e73", "#d55e00", "#8800ff",
    "#662200", "#ccffbb", "#443344", "#4422aa", "#99bb66", "#bb66ff", "#00ffee", "#aa5533",
    "#772277", "#ddaaaa", "#556666", "#99ff88", "#664433", "#dd00bb", "#99dd55", "#9922dd",
    "#885588", "#bb2200", "#99ccee", "#661188", "#9977dd",
)  # fmt: skip
"""Okabe and Ito's seven. Each further one is the farthest from those before it, in normal vision and in
simulated protanopia, deuteranopia and tritanopia."""


def colours_of(classes: Sequence[str]) -> list[str]:
    return [_COLOURS[index % len(_COLOURS)] for index in range(len(classes))]


def mask_png(mask: np.ndarray, classes: Sequence[str], background: int | None) -> bytes:
    picture = Image.fromarray(mask)
    picture.putpalette([level for colour in colours_of(classes) for level in ImageColor.getrgb(colour)])
    return _encoded(
        picture, "PNG", compress_level=1, **({} if background is None else {"transparency": background})
    )


class Pictures:
    """They are upright and have 8 bits, as the model sees them, and carry no EXIF."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self.preview, self.thumbnail = lru_cache(200)(self._preview), lru_cache(500)(self._thumbnail)

    def region(self, index: int, left: int, top: int, right: int, bottom: int) -> bytes | None:
        """Of the stored pixels, for images that are larger than their previews. None if it is empty."""
        part = self._target.image(index)[top:bottom, left:right]
        return _jpeg(part, _PREVIEW_SIDE) if part.size else None

    def _preview(self, index: int) -> bytes:
        return _jpeg(self._target.image(index), _PREVIEW_SIDE)

    def _thumbnail(self, index: int) -> bytes:
        return _jpeg(np.asarray(Image.open(io.BytesIO(self.preview(index)))), _THUMBNAIL_SIDE)


def _jpeg(image: np.ndarray, longest: int) -> bytes:
    if max(image.shape[:2]) > longest:
        image = cv2.resize(
            image, fitted_size(image.shape, (longest, longest))[::-1], interpolation=cv2.INTER_AREA
        )
    return _encoded(Image.fromarray(image), "JPEG", quality=93, subsampling=0)


def _encoded(picture: Image.Image, form: str, **options: Any) -> bytes:
    picture.save(encoded := io.BytesIO(), form, **options)
    return encoded.getvalue()
