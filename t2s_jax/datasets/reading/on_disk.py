"""A data set of image and label files."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Census, Dataset, Example
from t2s_jax.datasets.reading import census_cache
from t2s_jax.datasets.reading.census_cache import Finding
from t2s_jax.datasets.reading.digests import file_digests, joined
from t2s_jax.datasets.reading.image_files import STACKS, ImageFiles, in_tiles, listing_of, place_of
from t2s_jax.datasets.reading.label_readers import LabelReader, Masks, Outlines
from t2s_jax.datasets.reading.orientation import how_drawn
from t2s_jax.errors import EXAMPLES, UserError, abridge, grouped
from t2s_jax.formats.images.decoding import (
    frame_count,
    may_have_gaps,
    size_and_turn,
    spacing_of,
    upright,
)
from t2s_jax.formats.images.file_names import further_channels, stem_and_suffix
from t2s_jax.formats.images.scans import is_nifti, read_scan
from t2s_jax.formats.images.series import Series, series_among
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.formats.images.windows import LastDecoded, Window
from t2s_jax.formats.masks.reading import Label, count_pixels
from t2s_jax.formats.sizes import Size, centred_resize, same_proportions
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map

Outcome = Finding | str
"""What an example's files hold, or why they cannot be used."""


DRAWN_AS_STORED = "labels were drawn before their images' EXIF rotation, and are turned with them"
_JUDGED_IMAGES = 24
_ON_NO_DATA = "labels go on where their image has no data, and are ignored there"


class FileDataset(Dataset):
    def __init__(self, settings: ConfigDict, classes: Sequence[str], labelled: bool) -> None:
        self.root = Path(settings.root).expanduser()
        self.size = settings.size
        self.labelled = labelled
        listing, frames = listing_of(settings, labelled)
        windows: list[Window | None] = []
        if settings.name == "folder":  # a target's tiles are those in which it is segmented
            listing, frames, windows = in_tiles(listing, frames, settings.tile, overlap=not labelled)
        self.names = listing.names
        self.problems = listing.problems
        self.notes = list(listing.notes)
        self.images = ImageFiles(listing.images, frames, settings.scale, settings.bands, windows)
        self._whole_labels = LastDecoded()
        self._labels = listing.labels
        self._warnings = list(listing.warnings)
        self._class_count = len(classes)
        self._listing = listing
        self.guesses = list(listing.guesses)
        self._identity = (str(self.root.resolve()), settings.split, settings.list, labelled)
        self._drawn = settings.labels_drawn
        self._drawn_by_edges = cache(self._judged_by_edges)
        if labelled:
            self.reader: LabelReader = (
                Masks(listing, frames, classes, settings.label_map, published=settings.name != "folder")
                if listing.form == "masks"
                else Outlines(listing, classes, settings.label_map)
            )
            self.notes += self.reader.notes
            self.guesses += self.reader.guesses
            self._warnings += self.reader.warnings
            self._cache = census_cache.cache_path(
                str(self.root.resolve()),
                settings.split,
                settings.list,
                self._drawn,
                self.reader.identity,
                settings.tile,
            )

    def stored(self, index: int) -> Example:
        return Example(self.images.read(index), self.label(index).classes if self.labelled else None)

    def file_name(self, index: int) -> str:
        return self.picture_name(index) + place_of(self.images.windows[index])

    def picture_name(self, index: int) -> str:
        """Of the file, or of its page, that the image or tile is from."""
        whole_name = self.names[index].removesuffix(place_of(self.images.windows[index]))
        folders = whole_name.split("/")[:-1]
        name = os.path.basename(self.images.paths[index])
        frame = f"{self.images.frames[index]:06}"
        is_page = whole_name.endswith(f"{stem_and_suffix(name)[0]}/{frame}")
        return "/".join([*folders[:-1], name, frame] if is_page else [*folders, name])

    def volumes(self) -> list[list[int]]:
        paths = self.images.paths
        places = {path: number for each in self._series for number, path in enumerate(each.paths)}
        by_file = defaultdict(list)
        for index, path in enumerate(paths):
            series = self._series_of.get(path)
            by_file[series.paths[0] if series else path, self.images.windows[index]].append(index)
        return [sorted(each, key=lambda index: places.get(paths[index], 0)) for each in by_file.values()]

    def spacing(self, index: int) -> Spacing | None:
        spacing = spacing_of(self.images.paths[index])
        series = self._series_of.get(self.images.paths[index])
        return spacing._replace(through=series.step) if spacing and series and series.step else spacing

    @cached_property
    def _series(self) -> list[Series]:
        return series_among(self.images.paths)

    @cached_property
    def _series_of(self) -> dict[str, Series]:
        return {path: each for each in self._series for path in each.paths}

    def label(self, index: int) -> Label:
        return self._label(index, *size_and_turn(self.images.paths[index], self.images.frames[index]))

    def census(self, thorough: bool = False) -> Census:
        shape = (len(self), self._class_count)
        warnings = self._warnings + self.images.warnings()
        census = Census(np.zeros(shape, np.int32), np.zeros(len(self), int), list(self.problems), warnings)
        if not (self.labelled or thorough):
            return census
        noted = defaultdict(list)
        faults = []
        for index, outcome in enumerate(self._outcomes(thorough)):
            if isinstance(outcome, str):
                files = (self._labels[index] if self.labelled else "", self.images.paths[index])
                faults.append((next((each for each in files if each and each in outcome), files[1]), outcome))
                continue
            census.pixels[index] = outcome.pixels
            census.areas[index] = outcome.area
            for note in outcome.notes:
                noted[note].append(self._labelled_by(index))
        for note, with_repeats in noted.items():
            paths = list(dict.fromkeys(with_repeats))
            census.warnings.append(f"{len(paths)} {note}: {abridge(paths, EXAMPLES)}")
        census.problems += grouped(dict.fromkeys(faults))
        census.faulty = list(dict.fromkeys(path for path, _ in faults))
        return census

    def signature(self) -> str:
        """Changes when any of the files does."""
        return census_cache.signature(*self.images.paths, *filter(None, self._labels)).hex()

    def files_of(self, index: int) -> Sequence[str]:
        own_label = self._labels[index : index + 1] if not self._listing.entries else []
        return [self.images.paths[index], *filter(None, own_label)]

    def digests(self) -> list[tuple[str, ...]]:
        """A label's covers the class file that gives it its meaning."""
        listing = self._listing
        blanks = [""] * len(self)
        labels = self._labels or blanks
        class_files = listing.class_files or blanks
        class_files = [each or listing.class_file for each in class_files]
        channels = {path: further_channels(path) for path in self.images.paths}
        files = (*channels, *chain(*channels.values()), *labels, *class_files)
        of = file_digests(filter(None, files), self._identity) | {"": ""}
        of |= {
            path: joined(of[path], *map(of.__getitem__, others))
            for path, others in channels.items()
            if others
        }
        rows = zip(self.images.paths, labels, class_files, strict=True)
        return [
            (
                of[image],
                joined(of[label], of[names]) if names else of[label],
                *listing.entries[index : index + 1],
            )
            for index, (image, label, names) in enumerate(rows)
        ]

    def _labelled_by(self, index: int) -> str:
        """The file to look at. One annotation file may serve all the images."""
        return (
            self.images.paths[index]
            if self._listing.entries
            else self._labels[index] or self.images.paths[index]
        )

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
            paths = filter(None, (self.images.paths[index], self._labels[index]))
            return census_cache.signature(
                *paths, frame=(self.images.frames[index], self.images.windows[index])
            )
        except OSError:
            return b""  # such as a broken link, which reading will report

    def _inspect(self, index: int, thorough: bool) -> Outcome:
        size = None
        turn = 1
        faults = []
        try:
            size, turn = size_and_turn(self.images.paths[index], self.images.frames[index])
            self._require_every_frame(index)
            if thorough:
                self.images.read(index)
        except UserError as error:
            faults.append(str(error))
        try:
            label = self._label(index, size, turn) if self.labelled else Label(np.zeros((1, 1), "u1"), ())
        except UserError as error:
            faults.append(str(error))
        if faults:
            return " ".join(faults)
        pixels = (
            count_pixels(label.classes, self._class_count) if self.labelled else np.zeros(self._class_count)
        )
        return Finding(pixels.astype(np.int32), label.classes.size, label.notes)

    def _require_every_frame(self, index: int) -> None:
        path = self.images.paths[index]
        if frame_count(path) > 1 and not path.lower().endswith(STACKS):
            raise UserError(f"{path} is an animation. Save its frames as images, or as a TIFF stack.")

    def _label(self, index: int, size: Size | None, turn: int) -> Label:
        if size is None:
            return self._whole_label(index, size, turn)
        if (window := self.images.windows[index]) is None:
            return self._without_gaps(self._whole_label(index, size, turn), index)
        if turn != 1 or (label := self.reader.read_window(index, size, window)) is None:
            key = self.images.paths[index], self.images.frames[index]
            label = self._whole_labels.get(key, lambda: _at_size(self._whole_label(index, size, turn), size))
            label = label._replace(classes=label.classes[window.slices].copy())
        return self._without_gaps(label, index)

    def _whole_label(self, index: int, size: Size | None, turn: int) -> Label:
        as_stored = size is not None and self._drawn == "stored" and turn > 4
        label = self.reader.read(index, (size or (1, 1))[:: -1 if as_stored else 1])
        if size is None:
            return label
        if turn != 1 and not label.turned:
            label = self._turned(label, size, turn)
        shape = label.classes.shape
        if not same_proportions(shape, size):
            rotated = " after its EXIF rotation" if turn > 4 else ""
            raise UserError(
                f"{self._labels[index]} is {shape[1]}x{shape[0]}, but its image is {size[1]}x"
                f"{size[0]}{rotated}: their aspect ratios differ by more "
                "than 5%. Replace or remove the pair."
            )
        if shape != size:
            label = label._replace(notes=(*label.notes, "labels of another size than their images, resized"))
        _require_same_directions(self.images.paths[index], self._labels[index])
        return label

    def _without_gaps(self, label: Label, index: int) -> Label:
        """Where an image has no data it is black, which must not be learnt as a class."""
        if not may_have_gaps(self.images.paths[index]):
            return label
        if (gaps := self.images.pixels_and_gaps(index)[1]) is None:
            return label
        gaps = centred_resize(gaps.view(np.uint8), label.classes.shape).view(bool)
        notes = (_ON_NO_DATA,) if (label.classes[gaps] != IGNORE).any() else ()
        return label._replace(
            classes=np.where(gaps, np.uint8(IGNORE), label.classes), notes=label.notes + notes
        )

    def _turned(self, label: Label, size: Size, turn: int) -> Label:
        """Some tools show an image as its EXIF orientation says, and some as it is stored."""
        drawn = self._drawn
        if drawn == "auto":
            drawn = _drawn_by_size(label.classes.shape, size, turn) or self._drawn_by_edges()
        if drawn is None:
            raise UserError(
                f"The images in {self.root} have an EXIF orientation, and nothing shows whether their "
                "labels were drawn before or after it. Set `labels_drawn` to upright or stored, and look "
                "at `check`'s picture."
            )
        if drawn == "upright":
            return label
        notes = (DRAWN_AS_STORED,) if self._drawn == "auto" else ()
        return label._replace(classes=upright(label.classes, turn), notes=label.notes + notes)

    def _judged_by_edges(self) -> str | None:
        """One answer for all the images whose sizes leave it open."""

        def example(index: int) -> tuple[np.ndarray, np.ndarray, int] | None:
            with suppress(UserError):  # it is reported when it is read
                size, turn = size_and_turn(self.images.paths[index], self.images.frames[index])
                if turn == 1 or (label := self.reader.read(index, size)).turned:
                    return None
                if _drawn_by_size(label.classes.shape, size, turn) is None:
                    return self.images.read(index), label.classes, turn
            return None

        return how_drawn(islice(filter(None, map(example, range(len(self)))), _JUDGED_IMAGES))


def _drawn_by_size(label: Size, image: Size, turn: int) -> str | None:
    if turn <= 4:
        return None
    fits_upright = same_proportions(label, image)
    fits_stored = same_proportions(label, image[::-1])
    return None if fits_upright and fits_stored else "stored" if fits_stored else "upright"


def _at_size(label: Label, size: Size) -> Label:
    return (
        label if label.classes.shape == size else label._replace(classes=centred_resize(label.classes, size))
    )


def _require_same_directions(image: str, label: str) -> None:
    if is_nifti(image) and is_nifti(label):
        of_image, of_label = (read_scan(each).directions for each in (image, label))
        if of_image and of_label and of_image != of_label:
            raise UserError(
                f"The axes of {label} point to {''.join(of_label)}, but those of its image to "
                f"{''.join(of_image)}. Reorient one of them."
            )
