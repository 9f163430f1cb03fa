"""A mask's connected regions. Objects that touch, even at a corner, are one region."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from t2s_jax.constants import IGNORE


class Region(NamedTuple):
    class_index: int
    pixels: int
    x: float
    y: float
    """The centroid, in the image's pixels."""


class Regions:
    """Takes a mask in strips of rows, from the top down, and joins the pieces that those cut apart."""

    def __init__(self, background: int | None) -> None:
        self._background = background
        self._pieces = [np.zeros((0, 4))]
        """Each one's class, pixels, and sums of x and of y."""
        self._joins = [np.zeros((2, 0), int)]
        self._last_row: tuple[np.ndarray, np.ndarray] | None = None
        self._count = 0
        self._top = 0

    def add(self, strip: np.ndarray) -> None:
        ends = np.full((2, strip.shape[1]), -1)  # the pieces in its first and last rows
        for index in sorted(set(np.unique(strip).tolist()) - {self._background, IGNORE}):
            count, numbers, sizes, centres = cv2.connectedComponentsWithStats((strip == index).view(np.uint8))
            pixels = sizes[1:, cv2.CC_STAT_AREA, None]
            self._pieces.append(
                np.hstack(
                    [np.full_like(pixels, index), pixels, (centres[1:] + np.array([0, self._top])) * pixels]
                )
            )
            ends = np.where(numbers[[0, -1]] > 0, numbers[[0, -1]] - 1 + self._count, ends)
            self._count += count - 1
        if self._last_row is not None:
            classes, pieces = self._last_row
            for above, below in ((np.s_[:], np.s_[:]), (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
                touch = (classes[above] == strip[0, below]) & (pieces[above] >= 0)
                self._joins.append(np.stack([pieces[above][touch], ends[0, below][touch]]))
        self._last_row = strip[-1].copy(), ends[1]
        self._top += len(strip)

    def result(self) -> list[Region]:
        pieces = np.concatenate(self._pieces)
        first, second = np.concatenate(self._joins, 1)
        joins = coo_array((np.ones(len(first), bool), (first, second)), shape=(self._count,) * 2)
        region_of = connected_components(joins, directed=False)[1]
        classes = pieces[np.unique(region_of, return_index=True)[1], 0]
        pixels, xs, ys = (np.bincount(region_of, column) for column in pieces.T[1:])
        columns = classes.astype(int), pixels.astype(int), (xs / pixels).round(2), (ys / pixels).round(2)
        return sorted(
            map(Region, *(each.tolist() for each in columns)), key=lambda x: (x.class_index, x.y, x.x)
        )
