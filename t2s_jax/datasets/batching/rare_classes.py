"""Rare-class sampling (DAFormer): draw a class, rare ones more often, then an image with it."""

from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.datasets.dataset import Census
from t2s_jax.datasets.layouts import LAYOUTS

PUBLISHED_MIN_PIXELS = 3000
GTA5_AREA = 1914 * 1052


class RareClasses(NamedTuple):
    probability: np.ndarray
    """[C]; 0 for a class that no image has enough of."""
    images: list[np.ndarray]
    """For each class, the images to draw from."""
    min_crop_pixels: int

    def draw(self, rng: np.random.RandomState) -> tuple[int, int]:
        """A class and an image."""
        wanted = int(rng.choice(len(self.probability), p=self.probability))
        return wanted, int(rng.choice(self.images[wanted]))


def rare_classes(config: ConfigDict, census: Census) -> RareClasses | None:
    """None if no image has enough pixels of any class."""
    settings = config.rare_classes
    minimum = settings.min_pixels
    if minimum == "auto":
        published = config.source.name in LAYOUTS.keys() - {"folder"}
        minimum = PUBLISHED_MIN_PIXELS * (1 if published else census.areas / GTA5_AREA)
    images = [np.flatnonzero(column > minimum) for column in census.pixels.T]
    available = np.array([len(each) > 0 for each in images])
    if not available.any():
        return None
    totals = census.pixels.sum(0, dtype=int)
    score = np.where(available, (1 - totals / totals.sum()) / settings.temperature, -np.inf)
    weight = np.exp(score - score.max())
    return RareClasses(weight / weight.sum(), images, settings.min_crop_pixels)
