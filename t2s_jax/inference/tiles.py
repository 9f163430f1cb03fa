"""Large maps of logits on the host, as strips of rows, so that memory stays bounded."""

from collections.abc import Callable, Iterator

import cv2
import numpy as np

from t2s_jax.arithmetic import ceil_div
from t2s_jax.formats.sizes import Size
from t2s_jax.ops.resize import bilinear_taps

Strips = Iterator[np.ndarray]
"""float32 [rows, W, C], from the top down."""

STRIP_VALUES = 2**22
OPENCV_CHANNELS = 64


def starts(length: int, tile: int, stride: int) -> list[int]:
    """The last tile is flush with the edge."""
    return [*range(0, length - tile, stride), max(length - tile, 0)]


def slide(
    image: np.ndarray, tile: Size, stride: Size, logits_of: Callable[[np.ndarray], np.ndarray]
) -> Strips:
    """The logits of overlapping tiles, averaged."""
    height, width = image.shape[:2]
    tops = starts(height, tile[0], stride[0])
    lefts = starts(width, tile[1], stride[1])
    row_cover = _cover(height, tops, tile[0])
    column_cover = _cover(width, lefts, tile[1])
    total = None
    for top, bottom in zip(tops, [*tops[1:], height], strict=True):
        for left in lefts:
            logits = logits_of(image[top : top + tile[0], left : left + tile[1]])
            if total is None:
                total = np.zeros((len(logits), width, logits.shape[-1]), np.float32)
            total[:, left : left + tile[1]] += logits
        assert total is not None
        finished = bottom - top
        yield total[:finished] / (row_cover[top:bottom, None] * column_cover)[..., None]
        total[:-finished] = total[finished:]
        total[-finished:] = 0


def resized_strips(logits: np.ndarray, size: Size) -> Strips:
    """Bilinear resizing, as `ops.resize.resize_bilinear` does it."""
    if logits.shape[:2] == tuple(size):
        yield logits
        return
    low, high, share = bilinear_taps(len(logits), size[0])
    rows = max(STRIP_VALUES // (size[1] * logits.shape[-1]), 1)
    for top in range(0, size[0], rows):
        strip = slice(top, top + rows)
        upper = logits[low[strip]]
        blended = upper + (logits[high[strip]] - upper) * share[strip, None, None]
        parts = np.array_split(blended, ceil_div(blended.shape[-1], OPENCV_CHANNELS), axis=-1)
        widened = [cv2.resize(part, (size[1], len(part))) for part in parts]
        yield widened[0] if len(widened) == 1 else np.concatenate(widened, axis=-1)


def joined(bands: Strips) -> np.ndarray:
    return np.concatenate(list(bands))


def classes_of(bands: Strips) -> np.ndarray:
    return np.concatenate([strip.argmax(-1).astype(np.uint8) for strip in bands])


def _cover(length: int, positions: list[int], tile: int) -> np.ndarray:
    count = np.zeros(length, np.float32)
    for position in positions:
        count[position : position + tile] += 1
    return count
