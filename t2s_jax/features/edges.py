"""The edge sign: whether masks' borders lie where the images have edges."""

from collections.abc import Sequence

import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.reading.borders import colour_distances, neighbours
from t2s_jax.formats.sizes import centred_resize, resize_image

POINTS = 4
"""Along a cell's side."""
_GAP = 2
_LARGEST_FALL = 0.2


def has_fallen(then: float, now: float) -> bool:
    """Whether further training has made the masks fit their images clearly worse."""
    return now < then - _LARGEST_FALL * abs(then)


class Edges:
    def __init__(self, images: Sequence[np.ndarray], labels: Sequence[np.ndarray], cell: int) -> None:
        """All are brought to the first one's size. Where their `labels` are ignored, nothing counts."""
        self.size = tuple(max(POINTS * side // cell, 3) for side in images[0].shape[:2])
        self.inside = self.at_points(labels) != IGNORE
        self._counts = np.logical_and(*neighbours(self.inside, _GAP))
        colours = np.stack([resize_image(each, self.size) for each in images])
        self._contrast = colour_distances(colours, _GAP)[self._counts]

    def sign(self, masks: Sequence[np.ndarray] | np.ndarray) -> float:
        """Over pairs of points: the correlation of their contrast with their being in two classes.

        It falls with borders where there is no edge, and with edges that are missed.
        """
        differs = np.not_equal(*neighbours(self.at_points(masks), _GAP))[self._counts]
        is_defined = differs.any() and not differs.all() and np.ptp(self._contrast)
        return float(np.corrcoef(self._contrast, differs)[0, 1]) if is_defined else 0.0

    def at_points(self, masks: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        return np.stack([centred_resize(each, self.size) for each in masks])
