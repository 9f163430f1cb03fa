"""What training, evaluation and `check` need from any data set."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from t2s_jax.datasets.guesses import Guess
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.formats.sizes import Size, fitted_size, resize_image


class Example(NamedTuple):
    image: np.ndarray
    """uint8 [H, W, 3]"""
    label: np.ndarray | None
    """uint8 class indices, at the label's own size."""


@dataclass
class Census:
    pixels: np.ndarray
    """[images, classes]: each label's pixel counts, as stored."""
    areas: np.ndarray
    """[images]: each label's size in pixels, as stored."""
    problems: list[str] = field(default_factory=list)
    """Training cannot go on with these."""
    warnings: list[str] = field(default_factory=list)
    faulty: list[str] = field(default_factory=list)
    """All the files that `problems` counts."""


class Dataset(ABC):
    names: Sequence[str]
    size: Size
    labelled: bool
    problems: Sequence[str] = ()
    """Those that show without opening a file."""
    notes: Sequence[str] = ()
    """How the files are read."""
    guesses: Sequence[Guess] = ()

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Example:
        """With the image resized to fit `size`."""
        image, label = self.stored(index)
        return Example(resize_image(image, fitted_size(image.shape, self.size_of(index))), label)

    def size_of(self, index: int) -> Size:
        return self.size

    def part_numbers(self) -> np.ndarray:
        """For each image, which of the joined data sets it is from."""
        return np.zeros(len(self), int)

    def file_name(self, index: int) -> str:
        return self.names[index]

    def picture_name(self, index: int) -> str:
        """Tiles of one picture share it."""
        return self.file_name(index)

    def volumes(self) -> list[list[int]]:
        """The indices of each volume's slices. Any other image is a volume of one."""
        return [[index] for index in range(len(self))]

    def spacing(self, index: int) -> Spacing | None:
        return None

    def files_of(self, index: int) -> Sequence[str]:
        """Those of an image and its label, as a message about them names them."""
        return [self.names[index]]

    def digests(self) -> list[tuple[str, ...]] | None:
        """For each image: its digest, its label's, and its entry if labels share a file. None if unknown."""
        return None

    @abstractmethod
    def stored(self, index: int) -> Example:
        """At its stored size. Raises `UserError`, naming the file, if it cannot be read."""

    @abstractmethod
    def census(self, thorough: bool = False) -> Census:
        """Counts the labels' pixels; if `thorough`, also decodes every image."""


def name_digests(datasets: Mapping[str, Dataset]) -> dict[str, str]:
    """By role, a digest of the training images' names, which decide what each batch holds."""
    return {
        role: hashlib.sha256(ascii(list(dataset.names)).encode()).hexdigest()[:16]
        for role, dataset in datasets.items()
        if role != "val"
    }
