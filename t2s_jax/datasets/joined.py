"""Several labelled data sets as one source."""

from collections.abc import Sequence

import numpy as np

from t2s_jax.datasets.dataset import Census, Dataset, Example
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.formats.sizes import Size


class Joined(Dataset):
    """Those that have the first's size follow this one's `size`."""

    labelled = True

    def __init__(self, parts: Sequence[Dataset]) -> None:
        self.parts = parts
        self.size = parts[0].size
        self._places = [(number, index) for number, part in enumerate(parts) for index in range(len(part))]
        self.names = [self._named(number, parts[number].names[index]) for number, index in self._places]
        self.problems = [problem for part in parts for problem in part.problems]
        self.notes = [
            self._named(number, note, ": ") for number, part in enumerate(parts) for note in part.notes
        ]
        self.guesses = parts[0].guesses

    def part_numbers(self) -> np.ndarray:
        return np.array([number for number, _ in self._places])

    def size_of(self, index: int) -> Size:
        size = self._at(index)[0].size
        return self.size if size == self.parts[0].size else size

    def stored(self, index: int) -> Example:
        part, within = self._at(index)
        return part.stored(within)

    def file_name(self, index: int) -> str:
        part, within = self._at(index)
        return self._named(self._places[index][0], part.file_name(within))

    def files_of(self, index: int) -> Sequence[str]:
        part, within = self._at(index)
        return part.files_of(within)

    def spacing(self, index: int) -> Spacing | None:
        part, within = self._at(index)
        return part.spacing(within)

    def volumes(self) -> list[list[int]]:
        firsts = np.cumsum([0, *map(len, self.parts)]).tolist()
        return [
            [first + i for i in volume]
            for first, part in zip(firsts, self.parts, strict=False)
            for volume in part.volumes()
        ]

    def digests(self) -> list[tuple[str, ...]] | None:
        return [each for part in self.parts for each in part.digests() or [()] * len(part)]

    def census(self, thorough: bool = False) -> Census:
        pixels, areas, *messages = zip(
            *(vars(part.census(thorough)).values() for part in self.parts), strict=True
        )
        return Census(
            np.concatenate(pixels),
            np.concatenate(areas),
            *([x for some in each for x in some] for each in messages),
        )

    def _at(self, index: int) -> tuple[Dataset, int]:
        number, within = self._places[index]
        return self.parts[number], within

    @staticmethod
    def _named(number: int, name: str, separator: str = "/") -> str:
        return f"source {number + 1}{separator}{name}" if number else name


def first_part(dataset: Dataset) -> Dataset:
    return dataset.parts[0] if isinstance(dataset, Joined) else dataset
