"""Large maps of logits on the host, as strips of rows, so that memory stays bounded."""

from collections.abc import Callable, Iterator
from itertools import groupby, pairwise, product

import cv2
import numpy as np

from t2s_jax.arithmetic import ceil_div
from t2s_jax.formats.images.windows import Read, Window, starts
from t2s_jax.formats.sizes import Size
from t2s_jax.ops.resize import bilinear_taps
from t2s_jax.runtime.threads import parallel_map

Strips = Iterator[np.ndarray]
"""float32 [rows, W, C], from the top down."""

STRIP_VALUES = 2**22
OPENCV_CHANNELS = 64
_KEPT_BYTES = 5 * 10**8


class _Axis:
    """The tiles' places along one side of an image."""

    def __init__(self, length: int, tile: int, stride: int) -> None:
        self.tile = min(tile, length)
        self.starts = starts(length, tile, stride)
        from_the_edge = np.arange(1, self.tile + 1, dtype=np.float32)
        self._fade = np.minimum(from_the_edge, from_the_edge[::-1]).clip(max=max(tile - stride, 1))
        self._cover = np.zeros(length, np.float32)
        for start in self.starts:
            self._cover[start : start + tile] += self._fade

    def touching(self, span: range) -> list[int]:
        return [start for start in self.starts if span.start - self.tile < start < span.stop]

    def part(self, start: int, span: range) -> tuple[slice, slice, np.ndarray]:
        """What a tile has in common with `span`: its place in the tile and in the span, and its weights."""
        low = max(start, span.start)
        high = min(start + self.tile, span.stop)
        in_tile = slice(low - start, high - start)
        in_span = slice(low - span.start, high - span.start)
        return in_tile, in_span, self._fade[in_tile] / self._cover[low:high]


class Tiled:
    """An image's scores, from overlapping tiles. Each fades out towards its edge, so that no seam shows."""

    def __init__(
        self, size: Size, read: Read, tile: Size, stride: Size, scores_of: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """`scores_of` takes a tile's pixels. Its result may have another size."""
        self._rows, self._columns = map(_Axis, size, tile, stride)
        self._read = read
        self._scores_of = scores_of
        self._kept: dict[tuple[int, int], np.ndarray] = {}

    def strips(self, window: Window) -> Strips:
        """If windows are asked for in reading order, the tiles that they share are run only once."""
        rows, columns = window.spans
        lefts = self._columns.touching(columns)
        tops = [rows.start, *(top for top in self._rows.starts if top in rows[1:]), rows.stop]
        for top, bottom in pairwise(tops):
            band = range(top, bottom)
            corners = list(product(self._rows.touching(band), lefts))
            self._run([corner for corner in corners if corner not in self._kept])
            height = _strip_height(len(columns), self._kept[corners[0]])
            for start in range(0, len(band), height):
                yield self._blended(band[start : start + height], columns)
            self._forget(bottom, columns)

    def _run(self, corners: list[tuple[int, int]]) -> None:
        size = self._rows.tile, self._columns.tile

        def scores_of(pixels: np.ndarray) -> np.ndarray:
            scores = self._scores_of(pixels)
            return joined(resized_strips(scores, size)) if len(scores) > size[0] else scores

        for top, row in groupby(corners, key=lambda corner: corner[0]):
            lefts = [left for _, left in row]
            band = self._read(Window(top, lefts[0], size[0], lefts[-1] - lefts[0] + size[1]))
            tiles = [band[:, left - lefts[0] :][:, : size[1]] for left in lefts]
            self._kept |= zip(product([top], lefts), parallel_map(scores_of, tiles, workers=2), strict=True)

    def _blended(self, rows: range, columns: range) -> np.ndarray:
        corners = list(product(self._rows.touching(rows), self._columns.touching(columns)))
        classes = self._kept[corners[0]].shape[-1]
        total = np.zeros((len(rows), len(columns), classes), np.float32)
        for top, left in corners:
            of_tile, down, row_weights = self._rows.part(top, rows)
            wanted, across, weights = self._columns.part(left, columns)
            scores = _resized(self._kept[top, left], (self._rows.tile, self._columns.tile), of_tile)
            # Repeated, since NumPy is slow to broadcast along a short last axis.
            weighted = scores[:, wanted] * weights.repeat(classes).reshape(-1, classes)
            weighted *= row_weights[:, None, None]
            total[down, across] += weighted
        return total

    def _forget(self, bottom: int, columns: range) -> None:
        """The tiles that no later window needs and, if many are left, those of other windows."""
        for top, left in list(self._kept):
            if top + self._rows.tile <= bottom and left + self._columns.tile <= columns.stop:
                del self._kept[top, left]
        spare = [corner for corner in self._kept if corner[1] + self._columns.tile <= columns.start]
        while spare and sum(each.nbytes for each in self._kept.values()) > _KEPT_BYTES:
            del self._kept[spare.pop()]


def resized_strips(logits: np.ndarray, size: Size) -> Strips:
    """Bilinear resizing, as `ops.resize.resize_bilinear` does it."""
    height = _strip_height(size[1], logits)
    return (_resized(logits, size, slice(top, top + height)) for top in range(0, size[0], height))


def joined(bands: Strips) -> np.ndarray:
    return np.concatenate(list(bands))


def classes_of(bands: Strips) -> np.ndarray:
    return np.concatenate([_classes_in(*_planes_and_largest(strip)) for strip in bands])


def classes_and_confidence(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest class, and its probability."""
    planes, largest = _planes_and_largest(logits)
    classes = _classes_in(planes, largest)
    planes -= largest
    return classes, 1 / np.exp(planes, out=planes).sum(0)


def _planes_and_largest(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy is slow to reduce a short last axis."""
    planes = np.moveaxis(logits, -1, 0).copy()
    return planes, planes.max(0)


def _classes_in(planes: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """As `argmax`: the number of planes before the first that is largest."""
    classes = np.zeros(largest.shape, np.uint8)
    is_to_come = np.ones(largest.shape, bool)
    for plane in planes[:-1]:
        is_to_come &= plane < largest
        classes += is_to_come
    return classes


def _strip_height(width: int, logits: np.ndarray) -> int:
    return max(STRIP_VALUES // (width * logits.shape[-1]), 1)


def _resized(logits: np.ndarray, size: Size, rows: slice) -> np.ndarray:
    """These `rows` of the resized logits."""
    if logits.shape[:2] == tuple(size):
        return logits[rows]
    low, high, share = (each[rows] for each in bilinear_taps(len(logits), size[0]))
    upper = logits[low]
    blended = logits[high] - upper
    blended *= share[:, None, None]
    blended += upper
    parts = np.array_split(blended, ceil_div(blended.shape[-1], OPENCV_CHANNELS), axis=-1)
    widened = [np.atleast_3d(cv2.resize(part, (size[1], len(part)))) for part in parts]
    return widened[0] if len(widened) == 1 else np.concatenate(widened, axis=-1)
