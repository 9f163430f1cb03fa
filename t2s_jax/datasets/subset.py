"""Some of a data set's images."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from t2s_jax.arithmetic import ceil_div, thinned
from t2s_jax.datasets.dataset import Census, Dataset, Example
from t2s_jax.formats.sizes import Size


class Subset(Dataset):
    def __init__(self, whole: Dataset, indices: Sequence[int]) -> None:
        self.whole = whole
        self.indices = list(indices)
        self.names = [whole.names[index] for index in indices]
        self.size = whole.size
        self.labelled = whole.labelled

    def stored(self, index: int) -> Example:
        return self.whole.stored(self.indices[index])

    def size_of(self, index: int) -> Size:
        return self.whole.size_of(self.indices[index])

    def part_numbers(self) -> np.ndarray:
        return self.whole.part_numbers()[self.indices]

    def census(self, thorough: bool = False) -> Census:
        census = self.whole.census(thorough)
        return replace(census, pixels=census.pixels[self.indices], areas=census.areas[self.indices])


def whole_of(dataset: Dataset) -> Dataset:
    return dataset.whole if isinstance(dataset, Subset) else dataset


def hold_out(dataset: Dataset, census: Census, count: int) -> tuple[Subset, Subset]:
    """The images to train on, and up to `count` evenly spaced others.

    An image stays in training if it holds more than a quarter of what is left of a class. A volume's slices
    are too alike to be parted, unless no volume can be spared whole.
    """
    volumes = dataset.volumes()
    held = _spared(volumes, census, ceil_div(count * len(volumes), len(dataset)))
    held = held or _spared([[index] for index in range(len(dataset))], census, count)
    scored = thinned([index for index in held if census.pixels[index].any()], count) if held else []
    return Subset(dataset, sorted(set(range(len(dataset))) - set(held))), Subset(dataset, scored)


def _spared(groups: list[list[int]], census: Census, count: int) -> list[int]:
    left = census.pixels.sum(0, dtype=int)
    held = list[int]()
    for part in range(count):
        for group in groups[part * len(groups) // count : (part + 1) * len(groups) // count]:
            pixels = census.pixels[group].sum(0, dtype=int)
            if pixels.any() and (4 * pixels <= left).all():
                left -= pixels
                held += group
                break
    return held
