"""Resizes a network's scores, takes their argmax and counts, all on the device that has them.

Sizes enter as arrays and labels as tiles, so a data set of many sizes compiles only a few programs.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from t2s_jax.constants import IGNORE
from t2s_jax.formats.sizes import Size
from t2s_jax.ops.resize import bilinear_taps

_LARGEST_TILE = 512


def confusion_matrix(label: np.ndarray, prediction: np.ndarray, class_count: int) -> np.ndarray:
    """On the host: int64 [label, prediction]. Matrices of several images add up."""
    counted = label != IGNORE
    pairs = label[counted].astype(np.int64) * class_count + prediction[counted]
    return np.bincount(pairs, minlength=class_count**2).reshape(class_count, class_count)


def predict_and_count(scores: Array, size: Size, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predicted classes at the label's size, and the confusion matrix, int64 [label, prediction].

    `scores` are the `image_scores` of one image of `size`.
    """
    class_count = scores.shape[-1]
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
    prediction = np.empty_like(padded)
    confusion = np.zeros((class_count, class_count), np.int64)
    for place, (classes, counts) in zip(places, jax.device_get(tiles), strict=True):
        prediction[place] = classes
        confusion += counts
    return prediction[: label.shape[0], : label.shape[1]], confusion


@jax.jit
def _count_tile(scores: Array, rows: list[Array], columns: list[Array], label: Array) -> tuple[Array, Array]:
    (above, below, down) = rows
    (left, right, across) = columns

    def column(at: Array) -> Array:
        upper = scores[0, above[:, None], at]
        lower = scores[0, below[:, None], at]
        return upper + (lower - upper) * down[:, None, None]

    resized = column(left) * (1 - across[:, None]) + column(right) * across[:, None]
    prediction = resized.argmax(-1).astype(jnp.uint8)
    classes = jnp.arange(scores.shape[-1])
    # A product, since a scatter is slow on a TPU and on a deterministic GPU. A tile's counts fit float32.
    truths, guesses = ((each.reshape(-1, 1) == classes).astype(jnp.float32) for each in (label, prediction))
    return prediction, (truths.T @ guesses).astype(jnp.int32)
