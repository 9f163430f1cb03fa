"""The pictures that the page shows, as the bytes of image files."""

import io
from functools import lru_cache
from typing import Any

import cv2
import numpy as np
from PIL import Image

from t2s_jax.formats.sizes import fitted_size
from t2s_jax.labelling.target import Target

_PREVIEW_SIDE = 1600
_THUMBNAIL_SIDE = 320


def mask_png(mask: np.ndarray) -> bytes:
    """Its grey levels are the classes, which the page colours."""
    return _encoded(Image.fromarray(mask), "PNG", compress_level=1)


class Pictures:
    """They are upright and have 8 bits, as the model sees them, and carry no EXIF."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self.preview = lru_cache(200)(self._preview)
        self.thumbnail = lru_cache(500)(self._thumbnail)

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
