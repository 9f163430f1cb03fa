"""The random points of the target from which questions are taken, and those that have been answered."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.features.cache import stable_order
from t2s_jax.features.viewing import number_of
from t2s_jax.formats.sizes import Size
from t2s_jax.labelling.answers import Answer
from t2s_jax.labelling.scenes import Points, Scenes, joined
from t2s_jax.labelling.strokes import sampled_points
from t2s_jax.labelling.target import Target
from t2s_jax.runtime.progress import warn

_TAUGHT_IMAGES = 64
_TESTED_IMAGES = 96
_POINTS = 25_000


class _Sample(NamedTuple):
    train: Points
    test: Points
    size: Size


class Pool:
    """Images are read on first use. An image's points depend on no other image."""

    def __init__(self, target: Target, scenes: Scenes, seed: int) -> None:
        self._dataset = target.dataset
        self._scenes = scenes
        self._seed = seed
        order = np.argsort(stable_order(target.dataset, seed), kind="stable").tolist()
        self.taught = order[:_TAUGHT_IMAGES]
        # The model is better on the images that it was taught on. They are tested only if all are.
        is_small = len(order) < _TAUGHT_IMAGES + _TESTED_IMAGES
        self.tested = order if is_small else order[_TAUGHT_IMAGES:][:_TESTED_IMAGES]
        self._samples: dict[int, _Sample | None] = {}
        self._answered: dict[str, Points] = {}
        self.unreadable: list[str] = []

    def is_read(self, index: int) -> bool:
        return index in self._samples

    def read(self, index: int) -> None:
        if self.is_read(index):
            return
        try:
            size = self._scenes.scene(index).stored_size
        except UserError as error:
            warn(f"{error} It is left out.")
            self.unreadable.append(self._dataset.file_name(index))
            self._samples[index] = None
            return
        counts = [_POINTS // len(images) if index in images else 0 for images in (self.taught, self.tested)]
        rng = np.random.default_rng([self._seed, number_of(self._dataset.names[index])])
        points = self._scenes.points(index, rng.integers(size[::-1], size=(sum(counts), 2)))
        self._samples[index] = _Sample(points.at(slice(counts[0])), points.at(slice(counts[0], None)), size)

    def candidates(self, images: int) -> Points:
        """The points for `train` questions, in the first so many images."""
        while images < len(self.taught) and not any(map(self._sample, self.taught[:images])):
            images += 1
        return joined([each.train for each in self._read_all(self.taught[:images])])

    def frame(self) -> tuple[Points, np.ndarray]:
        """The points from which test points are drawn, and the area of each one's image."""
        samples = self._read_all(self.tested)
        areas = [np.full(len(each.test.xy), np.prod(each.size), float) for each in samples]
        return joined([each.test for each in samples]), np.concatenate(areas)

    def few_of_each(self) -> Points:
        """Of the images that have been read."""
        samples = filter(None, list(self._samples.values()))
        return joined([points.at(slice(64)) for each in samples for points in (each.train, each.test)])

    def answered(self, index: int, answer: Answer) -> Points:
        """One point or, of a stroke, a few that it covers."""
        if answer.id not in self._answered:
            self._answered[answer.id] = self._known(index, answer) or self._described(index, answer)
        return self._answered[answer.id]

    def _sample(self, index: int) -> _Sample | None:
        self.read(index)
        return self._samples[index]

    def _read_all(self, images: Sequence[int]) -> list[_Sample]:
        if not (samples := list(filter(None, map(self._sample, images)))):
            raise UserError(f"None of the images that were tried in {self._dataset.root} can be read.")
        return samples

    def _known(self, index: int, answer: Answer) -> Points | None:
        sample = self._samples.get(index)
        if sample is None or answer.kind == "stroke":
            return None
        points = sample.train if answer.kind == "train" else sample.test
        rows = np.flatnonzero((points.xy == answer.points[0]).all(-1))
        return points.at(rows[:1]) if len(rows) else None

    def _described(self, index: int, answer: Answer) -> Points:
        scene = self._scenes.scene(index)
        places = sampled_points(answer, scene) if answer.kind == "stroke" else np.array(answer.points)
        return self._scenes.points(index, places.clip(0, np.subtract(scene.stored_size[::-1], 1)))
