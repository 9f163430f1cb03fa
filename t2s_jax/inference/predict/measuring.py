"""What was found in an image, and how sure the model was."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.formats.images.georeference import Georeference
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.inference.predict.objects import Region

_PIXELS_AT_ONCE = 2**22
"""Counting takes eight bytes a pixel."""


class Measured(NamedTuple):
    frame: int | None
    confidence: float | None
    """The mean probability of each pixel's likeliest class. None where no pixel has data."""
    pixels: list[int]
    """Of each class."""
    areas: list[float] | None = None
    """Of each class, where the pixels' size is known."""
    area_unit: str = ""
    zoom: float | None = None


class Measurement:
    """Adds up an image's parts."""

    def __init__(self, class_count: int, ground: Georeference | Spacing | None) -> None:
        self._ground = ground
        self._pixels = np.zeros(class_count, np.int64)
        self._areas = np.zeros(class_count)
        self._confidence = 0.0

    def add(self, mask: np.ndarray, confidence: np.ndarray, top: int = 0, left: int = 0) -> None:
        count = len(self._pixels)
        self._confidence += float(confidence.sum(where=mask < count, dtype=float))
        height = max(_PIXELS_AT_ONCE // mask.shape[1], 1)
        for start in range(0, len(mask), height):
            strip = mask[start : start + height]
            pixels = np.bincount(strip.ravel(), minlength=count)[:count]
            self._pixels += pixels
            if self._ground is None:
                continue
            rows = range(top + start, top + start + len(strip))
            areas = self._ground.pixel_areas(rows, range(left, left + strip.shape[1]))
            if isinstance(areas, float):
                self._areas += pixels * areas
            else:
                self._areas += np.bincount(strip.ravel(), areas.ravel(), count)[:count]

    def result(self, frame: int | None, zoom: float) -> Measured:
        total = int(self._pixels.sum())
        measured = Measured(
            frame, self._confidence / total if total else None, self._pixels.tolist(), zoom=zoom
        )
        if self._ground is None:
            return measured
        return measured._replace(areas=self._areas.tolist(), area_unit=self._ground.area_unit)

    def object_rows(self, regions: list[Region], classes: Sequence[str]) -> list[list[Any]]:
        """Each one's class, pixels, x, y and area. On a map, its centre's pixel stands for all."""
        return [[classes[each.class_index], *each[1:], self._area_of(each)] for each in regions]

    def _area_of(self, region: Region) -> float | None:
        if self._ground is None:
            return None
        centre = (range(round(at), round(at) + 1) for at in (region.y, region.x))
        return region.pixels * float(np.mean(self._ground.pixel_areas(*centre)))
