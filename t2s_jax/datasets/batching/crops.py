"""Choosing and cutting the crops of a training example, from the seed and its number alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.batching.batch import Contents
from t2s_jax.datasets.batching.engine_images import Translation
from t2s_jax.datasets.batching.rare_classes import RareClasses
from t2s_jax.datasets.dataset import Dataset, Example
from t2s_jax.formats.images.decoding import read_image
from t2s_jax.formats.masks.reading import count_pixels
from t2s_jax.formats.sizes import Size, centred_resize, fitted_size, resize_image, resize_label

# RandomState, because NumPy promises that its stream will never change.
Random = np.random.RandomState
Fields = dict[str, np.ndarray]

REDRAWS = 10
SOURCE, TARGET, STYLE = range(3)
LABELLED = 3
ZOOM = 4
_SOURCE_ZOOM = 5
_PART = 6
_TURN = 7


class SourcePart(NamedTuple):
    indices: np.ndarray
    share: float
    rare: RareClasses | None


@dataclass(frozen=True)
class Cropper:
    contents: Contents
    seed: int
    source: Dataset
    target: Dataset | None = None
    rare: RareClasses | None = None
    margins: Sequence[int] = (0, 0, 0, 0)
    max_class_share: float = 0.75
    flip_probability: float = 0.5
    styles: Sequence[str] = ()
    translation: Translation | None = None
    labelled: Dataset | None = None
    """Labelled images of the target's kind. They stand in for the source in a share of the examples."""
    labelled_share: float = 0.0
    centred_labels: bool = False
    scale_jitter: float = 0.0
    source_zooms: Sequence[float] = (1.0,)
    parts: Sequence[SourcePart] = ()
    """Where the source is joined from several data sets. Each then has its own `rare`."""
    turns: bool = False

    def example(self, number: int) -> Fields:
        """The fields of example `step * batch_size + position`."""
        fields, flipped = self._source(number)
        style = None
        if self.target is not None:
            zoom = self._zoom(2 * number + 1)
            style = _zoomed(self.target, self._shuffled(TARGET, number, len(self.target)), zoom).image
            fields |= self._target(style, self._random(TARGET, number), zoom)
        if self.contents.style:
            if self.styles:
                style = read_image(self.styles[self._shuffled(STYLE, number, len(self.styles))])
            assert style is not None
            # Mirroring both of FDA's inputs mirrors its result.
            fields["style"] = _mirrored(resize_image(style, self.contents.canvas_size), flipped)
        return {name: fields[name] for name in self.contents.fields()}

    def _source(self, number: int) -> tuple[Fields, bool]:
        rng = self._random(SOURCE, number)
        crop = self.contents.crop_size
        dataset = self.source
        rare = self.rare
        if self.labelled is not None and self._random(LABELLED, number).rand() < self.labelled_share:
            dataset = self.labelled
            wanted = None
            index = rng.randint(len(self.labelled))
        elif self.parts:
            part = self.parts[
                self._random(_PART, number).choice(len(self.parts), p=[x.share for x in self.parts])
            ]
            rare = part.rare
            wanted, within = rare.draw(rng) if rare else (None, rng.randint(len(part.indices)))
            index = int(part.indices[within])
        elif self.rare is None:
            wanted = None
            index = self._shuffled(SOURCE, number, len(self.source))
        else:
            wanted, index = self.rare.draw(rng)
        zoom = self._zoom(2 * number)
        if dataset is self.source:
            zoom *= self.source_zooms[self._random(_SOURCE_ZOOM, number).randint(len(self.source_zooms))]
        image, label = _zoomed(dataset, index, zoom)
        assert label is not None
        size = image.shape[:2]
        flipped = bool(rng.rand() < self.flip_probability)
        label = _mirrored((centred_resize if self.centred_labels else resize_label)(label, size), flipped)
        turns = self._random(_TURN, number).randint(4) if self.turns else 0
        label = np.ascontiguousarray(np.rot90(label, turns))
        image = np.rot90(_mirrored(image, flipped), turns)
        corner = self._choose_corner(rng, label, wanted, rare)
        fields = {
            "source": _cut(image, corner, crop),
            "source_label": _cut(label, corner, crop, IGNORE),
            "source_inside": _cut(np.ones(label.shape, bool), corner, crop),
            "of_target_kind": np.array(dataset is not self.source),
        }
        if self.contents.canvas:
            fields |= self._canvas(rng, image, corner)
        if self.translation is not None:
            translated = image
            if dataset is self.source:
                translated = np.rot90(_mirrored(self.translation(index, size), flipped), turns)
            fields["translated"] = _cut(translated, corner, crop)
        return fields, flipped

    def _choose_corner(
        self, rng: Random, label: np.ndarray, wanted: int | None, rare: RareClasses | None
    ) -> Size:
        """Redraws for a varied crop, and around that for enough of the `wanted` class."""
        crop = self.contents.crop_size
        for _ in range(1 + REDRAWS):
            for _ in range(1 + REDRAWS):
                y, x = _random_corner(rng, label.shape, crop)
                pixels = count_pixels(label[y : y + crop, x : x + crop], IGNORE)
                varied = np.count_nonzero(pixels) > 1 or self.max_class_share == 1
                if varied and pixels.max() <= self.max_class_share * pixels.sum():
                    break
            if rare is None or wanted is None or pixels[wanted] > rare.min_crop_pixels:
                break
        return y, x

    def _canvas(self, rng: Random, image: np.ndarray, corner: Size) -> Fields:
        size = self.contents.canvas_size
        crop = self.contents.crop_size
        y, x = (
            rng.randint(max(at + crop - length, 0), min(at, max(side - length, 0)) + 1)
            for at, length, side in zip(corner, size, image.shape, strict=False)
        )
        piece = image[y : y + size[0], x : x + size[1]]
        missing = ((0, size[0] - piece.shape[0]), (0, size[1] - piece.shape[1]), (0, 0))
        within = np.array([corner[0] - y, corner[1] - x], np.int32)
        return {"canvas": np.pad(piece, missing, "reflect"), "corner": within}

    def _target(self, image: np.ndarray, rng: Random, zoom: float) -> Fields:
        (height, width) = image.shape[:2]
        crop = self.contents.crop_size
        top, bottom, left, right = (round(zoom * margin) for margin in self.margins)
        trusted = np.zeros((height, width), bool)
        trusted[top : max(height - bottom, 0), left : max(width - right, 0)] = True
        flipped = bool(rng.rand() < self.flip_probability)
        corner = _random_corner(rng, trusted.shape, crop)
        whole = {"target": image, "target_inside": np.ones_like(trusted), "target_trusted": trusted}
        return {name: _cut(_mirrored(x, flipped), corner, crop) for name, x in whole.items()}

    def _zoom(self, number: int) -> float:
        return 1 + self.scale_jitter * self._random(ZOOM, number).uniform(-1, 1) if self.scale_jitter else 1

    def _random(self, stream: int, number: int) -> Random:
        return Random([self.seed, stream, 0, number])

    def _shuffled(self, stream: int, number: int, count: int) -> int:
        """Every image comes once before any comes again."""
        return int(_order(self.seed, stream, number // count, count)[number % count])


@lru_cache(maxsize=8)
def _order(seed: int, stream: int, epoch: int, count: int) -> np.ndarray:
    return Random([seed, stream, 1, epoch]).permutation(count)


def _zoomed(dataset: Dataset, index: int, zoom: float) -> Example:
    if zoom == 1:
        return dataset[index]
    image, label = dataset.stored(index)
    size = fitted_size(image.shape, tuple(round(zoom * side) for side in dataset.size_of(index)))
    return Example(resize_image(image, size), label)


def _random_corner(rng: Random, size: Size, crop: int) -> Size:
    return tuple(rng.randint(max(side - crop, 0) + 1) for side in size)


def _mirrored(pixels: np.ndarray, flipped: bool) -> np.ndarray:
    if not flipped:
        return pixels
    # NumPy is far slower at copying a reversed colour image.
    return cv2.flip(pixels, 1) if pixels.dtype == np.uint8 else pixels[:, ::-1]


def _cut(pixels: np.ndarray, corner: Size, crop: int, fill: int = 0) -> np.ndarray:
    piece = pixels[corner[0] : corner[0] + crop, corner[1] : corner[1] + crop]
    result = np.full((crop, crop, *pixels.shape[2:]), fill, pixels.dtype)
    result[: piece.shape[0], : piece.shape[1]] = piece
    return result
