"""Masks whose values are not what they seem: a number for each object, or scribbles."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from t2s_jax.datasets.reading.borders import border_contrast

_MOSTLY = 0.8
_MANY_NUMBERS = 48
"""More than data sets have of classes that are always in one piece, such as organs."""
_SCRIBBLED_SHARE = 0.15
_LEAST_EDGE = 1.1


def is_in_single_pieces(values: np.ndarray) -> bool:
    """Whether a mask has several values beside 0, and nearly each is one connected piece."""
    if values.ndim != 2 or values.min() < 0 or not 1 < values.max() < 2**20:
        return False
    boxes = [(number, box) for number, box in enumerate(ndimage.find_objects(values), 1) if box]
    regions = [values[box] == number for number, box in boxes[:200]]
    are_single = [each.sum() > 3 and ndimage.label(each, np.ones((3, 3)))[1] == 1 for each in regions]
    return len(regions) > 1 and bool(np.mean(are_single) >= _MOSTLY)


def number_objects(masks: Sequence[tuple[frozenset[int], bool]], has_two_classes: bool) -> bool:
    """Whether the masks give each object a number. Each is its values, and its `is_in_single_pieces`.

    Organs or a face's parts are single pieces too, but their numbers have gaps or a fixed count.
    """
    several = [(keys - {0}, single) for keys, single in masks if len(keys - {0}) > 1]
    if not several or np.mean([single for _, single in several]) < _MOSTLY:
        return False
    numbers = frozenset().union(*(keys for keys, _ in several))
    counts = [len(keys) for keys, _ in several]
    count_up = np.mean([max(keys) == len(keys - {0}) for keys, _ in masks if keys - {0}]) >= _MOSTLY
    if has_two_classes:
        return len(numbers) > _MANY_NUMBERS or bool(count_up and max(counts) > 2)
    return len(numbers) > _MANY_NUMBERS or bool(count_up and max(counts) > 7 and len(set(counts)) > 1)


def are_scribbles(examples: Iterable[tuple[np.ndarray, np.ndarray]]) -> bool:
    """Whether the labels are thin strokes within regions. Thin objects end at the image's edges instead."""
    shares = []
    contrasts = []
    for image, label in examples:
        if image.shape[:2] != label.shape or not label.any():
            continue
        thickness = ndimage.distance_transform_cdt(label > 0).max()
        shares.append((label > 0).mean() if thickness <= 2 + max(label.shape) / 50 else 1)
        contrasts.append(border_contrast(image, label, gap=2))
    if not shares or np.median(shares) > _SCRIBBLED_SHARE:
        return False
    on_borders, anywhere = np.mean(contrasts, 0)
    return bool(on_borders < _LEAST_EDGE * anywhere)
