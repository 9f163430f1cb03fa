"""A data set of image and label files."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.datasets import census_cache
from t2s_jax.datasets.census_cache import Finding
from t2s_jax.datasets.dataset import Census, Dataset, Example
from t2s_jax.datasets.discovery import find_files
from t2s_jax.datasets.label_spaces import label_table
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats.images import image_size, read_image
from t2s_jax.formats.masks import Label, count_pixels, read_label
from t2s_jax.ops.sizes import Size, same_proportions
from t2s_jax.progress import Progress
from t2s_jax.threads import parallel_map

Outcome = Finding | str
"""What an example's files hold, or why they cannot be used."""


class FileDataset(Dataset):
    def __init__(self, settings: ConfigDict, classes: Sequence[str], labelled: bool) -> None:
        self.root, self.size, self.labelled = (Path(settings.root).expanduser(), settings.size, labelled)
        listing = find_files(LAYOUTS[settings.name], self.root, settings.split, labelled, settings.list)
        self.names, self.problems = listing.names, listing.problems
        self._images, self._labels = listing.images, listing.labels
        self._table = label_table(listing.encoding, classes, settings.label_map)
        self._cache = census_cache.cache_path(
            str(self.root.resolve()), settings.name, settings.split, settings.list, tuple(classes),
            settings.label_map,
        )  # fmt: skip

    def stored(self, index: int) -> Example:
        image = read_image(self._images[index])
        return Example(image, self._label(index, image.shape[:2]).classes if self.labelled else None)

    def census(self, thorough: bool = False) -> Census:
        shape = (len(self), self._table.class_count)
        census = Census(np.zeros(shape, np.int32), np.zeros(len(self), int), list(self.problems))
        if not (self.labelled or thorough):
            return census
        noted = defaultdict(list)
        for index, outcome in enumerate(self._outcomes(thorough)):
            if isinstance(outcome, str):
                census.problems.append(outcome)
                continue
            census.pixels[index], census.areas[index] = outcome.pixels, outcome.area
            for note in outcome.notes:
                noted[note].append(self._labels[index])
        for note, paths in noted.items():
            census.warnings.append(f"{len(paths)} {note}: {abridge(paths, most=20)}")
        return census

    def signature(self) -> str:
        """Changes when any of the files does."""
        return census_cache.signature(*self._images, *self._labels).hex()

    def _outcomes(self, thorough: bool) -> Iterator[Outcome]:
        """In order. Files that the cache knows are not opened, unless `thorough`."""
        known = census_cache.load(self._cache) if self.labelled and not thorough else {}
        keys = [self._signature(index) for index in range(len(self))] if self.labelled else []
        unknown = [i for i in range(len(self)) if not known or keys[i] not in known]
        fresh = parallel_map(lambda index: self._inspect(index, thorough), unknown)
        title = f"reading {self.root.name}" if thorough else f"counting labels of {self.root.name}"
        read = dict(zip(unknown, Progress(title, len(unknown)).track(fresh), strict=True))
        outcomes = [read[i] if i in read else known[keys[i]] for i in range(len(self))]
        usable = {k: each for k, each in zip(keys, outcomes, strict=False) if isinstance(each, Finding)}
        if usable and unknown:
            census_cache.save(self._cache, usable)
        return iter(outcomes)

    def _signature(self, index: int) -> bytes:
        try:
            return census_cache.signature(self._images[index], self._labels[index])
        except OSError:
            return b""  # such as a broken link, which reading will report

    def _inspect(self, index: int, thorough: bool) -> Outcome:
        size, faults = None, []
        try:
            path = self._images[index]
            size = read_image(path).shape[:2] if thorough else image_size(path)
        except UserError as error:
            faults.append(str(error))
        try:
            label = self._label(index, size) if self.labelled else Label(np.zeros((1, 1), "u1"), ())
        except UserError as error:
            faults.append(str(error))
        if faults:
            return " ".join(faults)
        pixels = count_pixels(label.classes, self._table.class_count) * self.labelled
        return Finding(pixels.astype(np.int32), label.classes.size, label.notes)

    def _label(self, index: int, size: Size | None) -> Label:
        label = read_label(self._labels[index], self._table)
        shape = label.classes.shape
        if size is None or shape == size:
            return label
        if not same_proportions(shape, size):
            raise UserError(
                f"{self._labels[index]} is {shape[1]}x{shape[0]}, but its image is {size[1]}x"
                f"{size[0]}: their aspect ratios differ by more than 5%. Replace or remove the pair."
            )
        return label._replace(notes=(*label.notes, "labels of another size than their images, resized"))
