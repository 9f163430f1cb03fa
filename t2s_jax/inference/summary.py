"""summary.csv: what was found in each image, and how sure the model was."""

import csv
from collections.abc import Sequence
from typing import IO, NamedTuple

import numpy as np

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Measured(NamedTuple):
    frame: int | None
    confidence: float | None
    """The mean probability of each pixel's likeliest class. None where no pixel has data."""
    pixels: list[int]
    """Of each class."""
    pixel_area: float | None = None
    """In map units."""


def confidence_of(logits: np.ndarray) -> np.ndarray:
    """The largest probability. Class by class, since NumPy is slow to reduce a short last axis."""
    planes = np.moveaxis(logits, -1, 0).copy()
    planes -= planes.max(0)
    return 1 / np.exp(planes, out=planes).sum(0)


class Measurement:
    """Adds up an image's parts."""

    def __init__(self, class_count: int) -> None:
        self._pixels, self._confidence = np.zeros(class_count, np.int64), 0.0

    def add(self, mask: np.ndarray, confidence: np.ndarray) -> None:
        count = len(self._pixels)
        for rows in np.array_split(mask, 1 + mask.size // 2**22):  # counting takes eight bytes a pixel
            self._pixels += np.bincount(rows.ravel(), minlength=count)[:count]
        self._confidence += float(confidence.sum(where=mask < count, dtype=float))

    def result(self, frame: int | None, pixel_area: float | None) -> Measured:
        total = int(self._pixels.sum())
        return Measured(frame, self._confidence / total if total else None, self._pixels.tolist(), pixel_area)


def write_summary(file: IO[str], rows: Sequence[tuple[str, Measured]], classes: Sequence[str]) -> None:
    """Each row comes with its image's name."""
    headings = [f"{name} (class)" if name in ("image", "confidence") else name for name in classes]
    has_areas = any(measured.pixel_area for _, measured in rows)
    headings += [f"{name} area" for name in classes] if has_areas else []
    table = csv.writer(file)
    table.writerow(["image", "confidence", *map(_as_text, headings)])
    for name, (_, confidence, pixels, pixel_area) in rows:
        areas = [f"{count * pixel_area:.12g}" if pixel_area else "" for count in pixels] if has_areas else []
        table.writerow([_as_text(name), "" if confidence is None else f"{confidence:.4f}", *pixels, *areas])


def _as_text(name: str) -> str:
    """A spreadsheet would run a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name
