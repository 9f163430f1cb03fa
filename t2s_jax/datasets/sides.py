"""Finds the pairs of classes that differ only by their side, such as a left and a right lung."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from t2s_jax.arithmetic import thinned
from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.formats.sizes import centred_resize, fitted_size, resize_image
from t2s_jax.runtime.threads import parallel_map

_SAMPLED_IMAGES = 48
_REDUCED_SIZE = (192, 192)
_FEWEST_IMAGES = 3
_USUAL_ORDER = 0.9
"""Of the images that hold both classes, this share must have them in one order from left to right."""
_LARGEST_AREA_RATIO = 2.5
_LARGEST_COLOUR_GAP = 30
"""In grey levels. A model can tell classes of other colours apart on either side."""


class _Regions(NamedTuple):
    """Each class's pixels in one image. All are NaN for a class that it lacks."""

    area: np.ndarray
    x: np.ndarray
    y: np.ndarray
    spread: np.ndarray
    """The standard deviation of x."""
    colour: np.ndarray


def twin_classes(dataset: Dataset, class_count: int) -> list[tuple[int, int]]:
    """The pairs that are alike in size and colour, and lie side by side, nearly always in one order."""
    indices = thinned(range(len(dataset)), _SAMPLED_IMAGES)
    found = parallel_map(lambda index: _regions_in(dataset, index, class_count), indices)
    regions = _Regions(*map(np.stack, zip(*found, strict=True)))
    return [pair for pair in combinations(range(class_count), 2) if _are_twins(regions, *pair)]


def _regions_in(dataset: Dataset, index: int, class_count: int) -> _Regions:
    image, label = dataset.stored(index)
    assert label is not None
    size = fitted_size(image.shape, _REDUCED_SIZE)
    pixels = resize_image(image, size).reshape(-1, 3)
    label = centred_resize(label, size).ravel()
    area = np.bincount(label, minlength=IGNORE + 1)[:class_count].astype(float)
    area[area == 0] = np.nan

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(label, values, IGNORE + 1)[:class_count] / area

    y, x = np.indices(size).reshape(2, -1)
    spread = np.sqrt(np.maximum(mean(x**2) - mean(x) ** 2, 0))
    return _Regions(area, mean(x), mean(y), spread, np.stack([mean(each) for each in pixels.T], -1))


def _are_twins(regions: _Regions, first: int, second: int) -> bool:
    in_both = np.isfinite(regions.area[:, [first, second]]).all(-1)
    if in_both.sum() < max(_FEWEST_IMAGES, len(in_both) / 8):
        return False
    one, other = (_Regions(*(each[in_both, index] for each in regions)) for index in (first, second))
    across = other.x - one.x
    keeps_order = max((across > 0).mean(), (across < 0).mean()) >= _USUAL_ORDER
    distance = np.median(np.abs(across))
    side_by_side = distance > max(np.median(np.abs(other.y - one.y)), np.median(one.spread + other.spread))
    alike_in_size = abs(np.median(np.log(one.area / other.area))) < np.log(_LARGEST_AREA_RATIO)
    alike_in_colour = np.abs(np.median(one.colour - other.colour, 0)).max() < _LARGEST_COLOUR_GAP
    return bool(keeps_order and side_by_side and alike_in_size and alike_in_colour)
