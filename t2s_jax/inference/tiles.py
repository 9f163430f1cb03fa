"""Large maps of logits on the host, as strips of rows, so that memory stays bounded."""

from collections.abc import Callable, Iterator

import cv2
import numpy as np

from t2s_jax.arithmetic import ceil_div
from t2s_jax.formats.images.windows import starts
from t2s_jax.formats.sizes import Size
from t2s_jax.ops.resize import bilinear_taps

Strips = Iterator[np.ndarray]
"""float32 [rows, W, C], from the top down."""

STRIP_VALUES = 2**22
OPENCV_CHANNELS = 64


def slide(
    image: np.ndarray, tile: Size, stride: Size, logits_of: Callable[[np.ndarray], np.ndarray]
) -> Strips:
    """The logits of overlapping tiles. Each fades out towards its edge, so that no seam shows."""
    height, width = image.shape[:2]
    tops, lefts = map(starts, (height, width), tile, stride)
    row_fade, row_cover = _fade(height, tops, tile[0], stride[0])
    column_fade, column_cover = _fade(width, lefts, tile[1], stride[1])
    fade = (row_fade[:, None] * column_fade)[..., None]
    total = None
    for top, bottom in zip(tops, [*tops[1:], height], strict=True):
        for left in lefts:
            logits = logits_of(image[top : top + tile[0], left : left + tile[1]])
            if total is None:
                total = np.zeros((len(logits), width, logits.shape[-1]), np.float32)
            total[:, left : left + tile[1]] += fade * logits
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


def confidence_of(logits: np.ndarray) -> np.ndarray:
    """The largest probability. Class by class, since NumPy is slow to reduce a short last axis."""
    planes = np.moveaxis(logits, -1, 0).copy()
    planes -= planes.max(0)
    return 1 / np.exp(planes, out=planes).sum(0)


def _fade(length: int, positions: list[int], tile: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    """A tile's weights along one axis, and the sum of all tiles' weights."""
    from_the_edge = np.arange(1, min(tile, length) + 1, dtype=np.float32)
    fade = np.minimum(from_the_edge, from_the_edge[::-1]).clip(max=max(tile - stride, 1))
    cover = np.zeros(length, np.float32)
    for position in positions:
        cover[position : position + tile] += fade
    return fade, cover
