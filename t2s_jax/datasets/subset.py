"""Some of a data set's images."""

from collections.abc import Sequence
from dataclasses import replace

from t2s_jax.datasets.dataset import Census, Dataset, Example


class Subset(Dataset):
    def __init__(self, whole: Dataset, indices: Sequence[int]) -> None:
        self.whole = whole
        self.indices = list(indices)
        self.names = [whole.names[index] for index in indices]
        self.size = whole.size
        self.labelled = whole.labelled

    def stored(self, index: int) -> Example:
        return self.whole.stored(self.indices[index])

    def census(self, thorough: bool = False) -> Census:
        census = self.whole.census(thorough)
        return replace(census, pixels=census.pixels[self.indices], areas=census.areas[self.indices])


def hold_out(dataset: Dataset, census: Census, count: int) -> tuple[Subset, Subset]:
    """The images to train on, and up to `count` evenly spaced others.

    An image stays in training if it holds more than a quarter of what is left of a class.
    """
    left = census.pixels.sum(0, dtype=int)
    held = list[int]()
    for part in range(count):
        for index in range(part * len(dataset) // count, (part + 1) * len(dataset) // count):
            if census.pixels[index].any() and (4 * census.pixels[index].astype(int) <= left).all():
                left -= census.pixels[index]
                held.append(index)
                break
    return Subset(dataset, sorted(set(range(len(dataset))) - set(held))), Subset(dataset, held)
