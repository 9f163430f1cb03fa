"""Finds the images that two folders share, whatever their names."""

import hashlib
from collections import defaultdict
from collections.abc import Hashable
from functools import cache

import numpy as np

from t2s_jax.datasets.dataset import Dataset


def has_no_other_images(target: Dataset, source: Dataset) -> bool:
    twins = _Twins(source)
    return all(twins.of(target, index, keys) is not None for index, keys in enumerate(_keys_of(target)))


def shared_images(dataset: Dataset, other: Dataset) -> list[tuple[str, str]]:
    """The names of each image that is in both. Blank ones, which any two sets of tiles may have, are not."""
    twins = _Twins(other)
    found = ((index, twins.of(dataset, index, keys)) for index, keys in enumerate(_keys_of(dataset)))
    return [
        (dataset.file_name(index), other.file_name(twin))
        for index, twin in found
        if twin is not None and np.ptp(dataset.stored(index).image, (0, 1)).any()
    ]


class _Twins:
    """Only images with a key in common are decoded and compared."""

    def __init__(self, dataset: Dataset) -> None:
        self._by_key = defaultdict(list)
        for index, keys in enumerate(_keys_of(dataset)):
            for key in keys:
                self._by_key[key].append(index)
        self._pixel_digest = cache(lambda index: _pixel_digest(dataset, index))

    def of(self, other: Dataset, index: int, keys: list[Hashable]) -> int | None:
        candidates = [each for key in keys for each in self._by_key.get(key, ())]
        wanted = candidates and _pixel_digest(other, index)
        return next((each for each in candidates if self._pixel_digest(each) == wanted), None)


def _keys_of(dataset: Dataset) -> list[list[Hashable]]:
    """An image's digest; and, which a copy in another format keeps, its stem and its label's class counts."""
    keys: list[list[Hashable]] = [[("stem", name.rpartition("/")[2])] for name in dataset.names]
    for own, digests in zip(keys, dataset.digests() or (), strict=False):
        own.insert(0, digests[0])
    for own, counts in zip(keys, dataset.census().pixels if dataset.labelled else (), strict=False):
        own += [counts.tobytes()] if np.count_nonzero(counts) > 1 else []
    return keys


def _pixel_digest(dataset: Dataset, index: int) -> str:
    return hashlib.sha256(np.ascontiguousarray(dataset.stored(index).image).data).hexdigest()
