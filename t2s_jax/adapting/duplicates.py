"""Whether two folders hold the same images. A sample is compared, so that the answer comes in seconds."""

from collections.abc import Sequence

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.metrics import evenly_spaced

COMPARED_IMAGES = 8


def same_images(source: Dataset, target: Dataset) -> bool:
    """Whether the target's images are all in the source."""
    return all(_equal(target, source, pair) for pair in _sample(_likely_twins(target, source)))


def shared_image(first: Dataset, second: Dataset) -> str | None:
    """The name of an image that is in both."""
    few, many = sorted((first, second), key=len)
    pairs = _likely_twins(few, many)
    namesakes = [(i, j) for i, j in pairs if _stem(few.names[i]) == _stem(many.names[j])]
    return next((few.names[pair[0]] for pair in _sample(namesakes or pairs) if _equal(few, many, pair)), None)


def _likely_twins(dataset: Dataset, other: Dataset) -> list[tuple[int, int]]:
    """Pairs each image with the other's of the same name, or else with that at the same position."""
    by_stem = {_stem(name): index for index, name in enumerate(other.names)}
    by_name = {name: index for index, name in enumerate(other.names)}
    return [
        (index, by_name.get(name, by_stem.get(_stem(name), min(index, len(other) - 1))))
        for index, name in enumerate(dataset.names)
    ]


def _stem(name: str) -> str:
    return name.rpartition("/")[2]


def _sample(pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    return [pairs[i] for i in evenly_spaced(range(len(pairs)), COMPARED_IMAGES)]


def _equal(dataset: Dataset, other: Dataset, pair: tuple[int, int]) -> bool:
    return np.array_equal(dataset.stored(pair[0]).image, other.stored(pair[1]).image)
