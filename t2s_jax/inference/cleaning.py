"""Drops a mask's stray pieces, and fills its small holes."""

from typing import NamedTuple

import cv2
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.datasets.finding.class_names import background_in

_NEIGHBOURS = (
    (np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:]),
    (np.s_[:, 1:], np.s_[:, :-1]), (np.s_[:, :-1], np.s_[:, 1:]),
)  # fmt: skip


class CleanUp(NamedTuple):
    smallest_piece: int = 0
    smallest_hole: int = 0
    background: int | None = None
    """Its regions are holes, and the others' are pieces. Without one, any region may be either."""

    @staticmethod
    def of(config: ConfigDict) -> "CleanUp":
        background = background_in(config.classes)
        if background is None and len(config.classes) == 2:
            background = 0
        return CleanUp(config.inference.smallest_piece, config.inference.smallest_hole, background)

    @property
    def is_on(self) -> bool:
        return max(self.smallest_piece, self.smallest_hole) > 1

    def __call__(self, mask: np.ndarray) -> np.ndarray:
        present = np.flatnonzero(np.bincount(mask.ravel())).tolist() if self.is_on else []
        if self.smallest_piece > 1:
            classes = [each for each in present if each != self.background]
            mask = _absorbed(mask, _small_regions(mask, classes, self.smallest_piece, connectivity=8))
        if self.smallest_hole > 1:
            classes = present if self.background is None else [self.background]
            regions = _small_regions(mask, classes, self.smallest_hole, connectivity=4)
            mask = _absorbed(mask, _enclosed(mask, regions, by_one_class=self.background is None))
        return mask


def _small_regions(mask: np.ndarray, classes: list[int], smallest: int, connectivity: int) -> np.ndarray:
    """Numbered from 1, and 0 elsewhere."""
    regions = np.zeros(mask.shape, np.int32)
    count = 0
    for value in classes:
        _, numbers, sizes, _ = cv2.connectedComponentsWithStats(
            (mask == value).view(np.uint8), connectivity=connectivity
        )
        is_small = np.append(False, sizes[1:, cv2.CC_STAT_AREA] < smallest)
        regions += np.where(is_small, count + is_small.cumsum(), 0).astype(np.int32)[numbers]
        count += int(is_small.sum())
    return regions


def _borders(mask: np.ndarray, regions: np.ndarray, voters: np.ndarray) -> np.ndarray:
    """[regions + 1, classes]: how many of a region's pixels touch `voters` of each class."""
    count = regions.max() + 1
    classes = int(mask.max()) + 1
    pairs = []
    for here, there in _NEIGHBOURS:
        touching = (regions[here] > 0) & (regions[here] != regions[there]) & voters[there]
        pairs.append(regions[here][touching].astype(int) * classes + mask[there][touching])
    return np.bincount(np.concatenate(pairs), minlength=count * classes).reshape(count, classes)


def _enclosed(mask: np.ndarray, regions: np.ndarray, by_one_class: bool) -> np.ndarray:
    neighbours = (_borders(mask, regions, np.ones(mask.shape, bool)) > 0).sum(-1)
    is_hole = neighbours == 1 if by_one_class else neighbours > 0
    is_hole[np.concatenate([regions[0], regions[-1], regions[:, 0], regions[:, -1]])] = False
    return regions * is_hole[regions]


def _absorbed(mask: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Each region takes the class with which it shares most of its border, from the outside in."""
    while (done := (votes := _borders(mask, regions, regions == 0)).max(-1)[regions] > 0).any():
        mask = np.where(done, votes.argmax(-1).astype(np.uint8)[regions], mask)
        regions = np.where(done, 0, regions)
    return mask
