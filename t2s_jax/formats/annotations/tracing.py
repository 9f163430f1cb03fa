"""From a mask to polygons that fill exactly its pixels again."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree


class Piece(NamedTuple):
    """Pixels of one value that are joined by their sides."""

    value: int
    corner: np.ndarray
    """(x, y) of `pixels` in the mask."""
    pixels: np.ndarray

    def rings(self) -> list[np.ndarray]:
        """Along the pixels' edges, as [N, 2] of (x, y): the outer one, and then each hole's."""
        # OpenCV goes through pixels' centres. At twice the size, each of those is next to one corner.
        doubled = self.pixels.repeat(2, 0).repeat(2, 1)
        contours, hierarchy = cv2.findContours(doubled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
        rings = [
            (contours[i][:, 0] + 1) // 2 + self.corner for i in np.argsort(hierarchy[0, :, 3], kind="stable")
        ]
        return [ring[(ring != np.roll(ring, 1, 0)).any(-1)] for ring in rings]

    def outline(self) -> np.ndarray:
        """Through the centres of its outermost pixels, with no regard to holes."""
        (contour,), _ = cv2.findContours(self.pixels, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        return contour[:, 0] + self.corner


def pieces_of(mask: np.ndarray, left_out: int | None = None) -> Iterator[Piece]:
    for value in np.flatnonzero(np.bincount(mask.ravel())).tolist():
        if value != left_out:
            _, numbers, boxes, _ = cv2.connectedComponentsWithStats(
                (mask == value).view(np.uint8), connectivity=4
            )
            for number, (left, top, width, height, _) in enumerate(boxes[1:].tolist(), 1):
                pixels = numbers[top : top + height, left : left + width] == number
                yield Piece(value, np.array([left, top]), pixels.view(np.uint8))


def as_one_ring(rings: list[np.ndarray]) -> np.ndarray:
    """For formats without holes: each is joined to the outer ring by a cut of no width."""
    outer, *holes = rings
    if not holes:
        return outer
    tree = KDTree(outer)
    cuts = []
    for hole in holes:
        distances, nearest = tree.query(hole)
        start = int(distances.argmin())
        cuts.append((int(nearest[start]), np.concatenate([hole[start:], hole[: start + 1]])))
    parts = []
    done = 0
    for place, hole in sorted(cuts, key=lambda cut: cut[0]):
        parts += [outer[done : place + 1], hole]
        done = place
    return np.concatenate([*parts, outer[done:]])
