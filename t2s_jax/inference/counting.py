"""Resizes a network's scores, takes their argmax and counts, all on the device that has them.

Sizes enter as arrays and labels as tiles, so a data set of many sizes compiles only a few programs.
"""

import itertools
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from t2s_jax.constants import IGNORE
from t2s_jax.formats.sizes import Size
from t2s_jax.ops.mirror import merge_mirrored
from t2s_jax.ops.resize import bilinear_taps

_LARGEST_TILE = 512


class WindowScores(NamedTuple):
    scores: Array
    """[1, h, w, C]. What lies beyond the image is padding."""
    top: int = 0
    left: int = 0


def confusion_matrix(label: np.ndarray, prediction: np.ndarray, class_count: int) -> np.ndarray:
    """On the host: int64 [label, prediction]. Matrices of several images add up."""
    counted = label != IGNORE
    pairs = label[counted].astype(np.int64) * class_count + prediction[counted]
    return np.bincount(pairs, minlength=class_count**2).reshape(class_count, class_count)


def summed_windows(windows: Iterable[WindowScores], canvas: Size) -> Array:
    """[*canvas, C + 1]: the sum of the windows' scores, and then how many windows cover each pixel."""
    total = None
    for scores, top, left in windows:
        if total is None:
            total = jnp.zeros((*canvas, scores.shape[-1] + 1), device=scores.sharding)
        total = _with_window(total, scores, top, left)
    assert total is not None
    return total


def predict_and_count(
    plain: Array, mirrored: Array | None, size: Size, label: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The predicted classes at the label's size, and the confusion matrix, int64 [label, prediction].

    `plain` and `mirrored` are `summed_windows` of an image of `size`, and of its mirror image.
    """
    scores, class_count = _mean_scores(plain, mirrored, size[1]), plain.shape[-1] - 1
    high, wide = (min(2 ** (side - 1).bit_length(), _LARGEST_TILE) for side in label.shape)
    margins = [(0, -label.shape[0] % high), (0, -label.shape[1] % wide)]
    padded = np.pad(label, margins, constant_values=IGNORE)
    rows, columns = (
        [np.pad(each, margin) for each in bilinear_taps(old, new)]
        for old, new, margin in zip(size, label.shape, margins, strict=True)
    )
    places = [
        (slice(top, top + high), slice(left, left + wide))
        for top, left in itertools.product(range(0, len(padded), high), range(0, padded.shape[1], wide))
    ]
    tiles = [
        _count_tile(scores, [each[y] for each in rows], [each[x] for each in columns], padded[y, x])
        for y, x in places
    ]
    prediction, confusion = np.empty_like(padded), np.zeros((class_count, class_count), np.int64)
    for place, (classes, counts) in zip(places, jax.device_get(tiles), strict=True):
        prediction[place] = classes
        confusion += counts
    return prediction[: label.shape[0], : label.shape[1]], confusion


@partial(jax.jit, donate_argnums=0)
def _with_window(total: Array, scores: Array, top: int, left: int) -> Array:
    counted = jnp.pad(scores[0], ((0, 0), (0, 0), (0, 1)), constant_values=1)
    before = lax.dynamic_slice(total, (top, left, 0), counted.shape)
    return lax.dynamic_update_slice(total, before + counted, (top, left, 0))


@jax.jit
def _mean_scores(plain: Array, mirrored: Array | None, width: int) -> Array:
    def mean(total: Array) -> Array:
        return total[..., :-1] / jnp.maximum(total[..., -1:], 1)

    if mirrored is None:
        return mean(plain)
    turned_back = jnp.maximum(width - 1 - jnp.arange(plain.shape[1]), 0)
    return merge_mirrored(mean(plain), mean(mirrored)[:, turned_back])


@jax.jit
def _count_tile(scores: Array, rows: list[Array], columns: list[Array], label: Array) -> tuple[Array, Array]:
    (above, below, down), (left, right, across) = rows, columns

    def column(at: Array) -> Array:
        upper, lower = scores[above[:, None], at], scores[below[:, None], at]
        return upper + (lower - upper) * down[:, None, None]

    resized = column(left) * (1 - across[:, None]) + column(right) * across[:, None]
    prediction, classes = resized.argmax(-1).astype(jnp.uint8), jnp.arange(scores.shape[-1])
    # A product, since a scatter is slow on a TPU and on a deterministic GPU. A tile's counts fit float32.
    truths, guesses = ((each.reshape(-1, 1) == classes).astype(jnp.float32) for each in (label, prediction))
    return prediction, (truths.T @ guesses).astype(jnp.int32)
