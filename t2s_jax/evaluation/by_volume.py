"""Scores that are taken of each image or volume alone, so that a large object cannot hide a missed one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from t2s_jax.constants import IGNORE
from t2s_jax.formats.images.spacing import METRES, Spacing
from t2s_jax.formats.masks.reading import count_pixels


def volume_scores(
    label: np.ndarray, prediction: np.ndarray, class_count: int, spacing: Spacing | None
) -> np.ndarray:
    """[2, C]: Dice in percent, and HD95, of masks [slices, H, W]. A class that neither has gets NaN.

    HD95 is the larger of the two 95th percentiles of the distances from one surface to the other. If only one
    mask has the class, it is the volume's diagonal. With a `spacing` it is in millimetres, else in pixels.
    """
    prediction = np.where(label == IGNORE, np.uint8(IGNORE), prediction)
    sides = np.ones(3)
    if spacing is not None:
        sides = (
            np.array([spacing.through or spacing.down, spacing.down, spacing.across])
            * METRES[spacing.unit]
            * 1e3
        )
    of_label, predicted, hits = (
        _counts(x, class_count) for x in (label, prediction, label[label == prediction])
    )
    surfaces = [_surface(each) for each in (label, prediction)]
    scores = np.full((2, class_count), np.nan)
    for index in np.flatnonzero(of_label + predicted):
        first, second = (places[classes == index] * sides for places, classes in surfaces)
        diagonal = np.linalg.norm(np.subtract(label.shape, 1) * sides)
        distance = max(_far(first, second), _far(second, first)) if len(first) and len(second) else diagonal
        scores[:, index] = 200 * hits[index] / (of_label[index] + predicted[index]), distance
    return scores


def means_over_volumes(scores: np.ndarray, classes: Sequence[str], in_millimetres: bool) -> dict[str, Any]:
    """`scores` are [volumes, 2, C]."""

    def means(values: np.ndarray) -> dict[str, float | None]:
        known = [column[~np.isnan(column)] for column in values.T]
        return {name: float(x.mean()) if len(x) else None for name, x in zip(classes, known, strict=True)}

    unit = "mm" if in_millimetres else "pixels"
    return {"dice_by_image": means(scores[:, 0]), "hd95": means(scores[:, 1]), "hd95_unit": unit}


def _counts(values: np.ndarray, class_count: int) -> np.ndarray:
    return count_pixels(values.reshape(1, -1), class_count) if values.size else np.zeros(class_count, int)


def _surface(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places [N, 3] and classes of the voxels that touch another class or the edge."""
    is_outer = np.zeros(mask.shape, bool)
    for axis in range(int(len(mask) == 1), 3):
        values, marks = (np.moveaxis(each, axis, 0) for each in (mask, is_outer))
        differs = values[1:] != values[:-1]
        marks[1:] |= differs
        marks[:-1] |= differs
        marks[[0, -1]] = True
    places = np.flatnonzero(is_outer)
    return np.transpose(np.unravel_index(places, mask.shape)), mask.ravel()[places]


def _far(places: np.ndarray, others: np.ndarray) -> float:
    return float(np.percentile(KDTree(others, balanced_tree=False).query(places)[0], 95))
