"""From the answers so far to the model, the next questions and the estimate."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.labelling.answers import Answer
from t2s_jax.labelling.estimate import Frame, Tested, draw_test_points, estimate_of, no_estimate
from t2s_jax.labelling.learning import Examples, Space, fit_correction, no_correction, probabilities_of
from t2s_jax.labelling.pool import Pool
from t2s_jax.labelling.questions import choose_points
from t2s_jax.labelling.scenes import Points, Scenes, joined
from t2s_jax.labelling.target import Target
from t2s_jax.models.correction import Descriptors, Parameters
from t2s_jax.workdir.load import Trained

FIRST_IMAGES, _MORE_IMAGES = 3, 16
_MOST_STROKE_POINTS, _CLICK_WEIGHT, _STROKE_WEIGHT = 1000, 3.0, 8.0


class Question(NamedTuple):
    """It asks for the class of one pixel. `x` and `y` are in the upright image's own pixels."""

    kind: str
    image: Path
    x: int
    y: int
    frame: int
    """The page, if the file is a stack."""
    number: int
    """The image's, in the target."""
    weight: float = 1.0


class Taught(NamedTuple):
    """All that a model follows from."""

    classes: tuple[str, ...]
    answers: tuple[tuple[int, Answer], ...]
    """Those to `train` questions, and strokes, each with its image's number."""
    images: int
    """How many of the pool's are in use."""


class Loop:
    def __init__(self, trained: Trained, target: Target, seed: int) -> None:
        self._target, self._seed, self._class_weights = target, seed, trained.config.source_loss.class_weights
        self.scenes = Scenes(trained, target)
        self.pool = Pool(target, self.scenes, seed)
        self.correction = lru_cache(3)(self._correction)
        self._space, self._candidates = lru_cache(2)(self._space_of), lru_cache(1)(self._candidates_in)
        self.frame, self._frame_points = lru_cache(1)(self._frame_of), lru_cache(1)(self._frame_points_in)

    def train_questions(self, taught: Taught, count: int) -> list[Question]:
        points, descriptors = self._candidates(taught.images, self._space_images(taught))
        probabilities = probabilities_of(points, descriptors, self.correction(taught), len(taught.classes))
        asked = descriptors.features[:0]
        if taught.answers:
            answered = joined([self.pool.answered(*each).at(slice(1)) for each in taught.answers])
            asked = self._space(self._space_images(taught)).descriptors(answered).features
        rng = np.random.default_rng([self._seed, len(taught.answers)])
        rows = choose_points(probabilities, descriptors.features, asked, count, rng)
        return [self._question("train", points, row) for row in rows]

    def test_questions(self, taught: Taught, numbers: range) -> list[Question]:
        points = self.frame_points(taught)
        drawn = draw_test_points(self.frame(taught), numbers, self._seed)
        return [self._question("test", points, row, weight) for row, weight in drawn]

    def frame_points(self, taught: Taught) -> Points:
        """Those of `frame`."""
        return self._frame_points(self._space_images(taught))[0]

    def estimate(self, taught: Taught, tests: Sequence[tuple[int, Answer]]) -> dict[str, Any]:
        if not tests:
            return no_estimate(taught.classes)
        frame, names = self.frame(taught), [*taught.classes, None]
        probabilities = self._probabilities(taught, joined([self.pool.answered(*each) for each in tests]))
        classes, weights = zip(*((names.index(each.name), each.weight) for _, each in tests), strict=True)
        return estimate_of(frame, Tested(probabilities, np.array(classes), np.array(weights)), taught.classes)

    def least_certain(self, taught: Taught) -> list[int]:
        """The images that have been read, by falling mean entropy."""
        points = self.pool.few_of_each()
        entropies = entr(self._probabilities(taught, points)).sum(-1)
        return sorted(
            np.unique(points.image).tolist(), key=lambda index: -entropies[points.image == index].mean()
        )

    def _correction(self, taught: Taught) -> Parameters:
        space, class_weights = self._space(self._space_images(taught)), np.ones(len(taught.classes))
        class_weights[: len(self._class_weights)] = np.maximum(self._class_weights, 1e-3)
        told = [(index, answer) for index, answer in taught.answers if answer.name is not None]
        if not told:
            return no_correction(space, len(taught.classes))
        most = max(_MOST_STROKE_POINTS // max(sum(answer.kind == "stroke" for _, answer in told), 1), 1)
        points, facts = [], []
        for index, answer in told:
            some = self.pool.answered(index, answer)
            points.append(some := some.at(evenly_spaced(range(len(some.xy)), most)))
            is_stroke, count = answer.kind == "stroke", len(some.xy)
            weight = min(_CLICK_WEIGHT, _STROKE_WEIGHT / count) if is_stroke else 1.0
            facts += [(taught.classes.index(str(answer.name)), weight, is_stroke)] * count
        examples = Examples(joined(points), *map(np.array, zip(*facts, strict=True)))
        return fit_correction(space, examples, class_weights)

    def _probabilities(self, taught: Taught, points: Points) -> np.ndarray:
        descriptors = self._space(self._space_images(taught)).descriptors(points)
        return probabilities_of(points, descriptors, self.correction(taught), len(taught.classes))

    def _space_images(self, taught: Taught) -> int:
        """The space is made anew only twice, since all points must then be described anew."""
        counts = (FIRST_IMAGES, _MORE_IMAGES, len(self.pool.taught))
        return max((count for count in counts if count <= taught.images), default=taught.images)

    def _space_of(self, images: int) -> Space:
        return Space.of(self.pool.candidates(images))

    def _candidates_in(self, images: int, space_images: int) -> tuple[Points, Descriptors]:
        points = self.pool.candidates(images)
        return points, self._space(space_images).descriptors(points)

    def _frame_points_in(self, space_images: int) -> tuple[Points, Descriptors, np.ndarray]:
        points, areas = self.pool.frame()
        return points, self._space(space_images).descriptors(points), areas

    def _frame_of(self, taught: Taught) -> Frame:
        points, descriptors, areas = self._frame_points(self._space_images(taught))
        probabilities = probabilities_of(points, descriptors, self.correction(taught), len(taught.classes))
        return Frame(probabilities, areas, points.image, len(self.pool.tested) / len(self._target.dataset))

    def _question(self, kind: str, points: Points, row: int, weight: float = 1.0) -> Question:
        return question_about(self._target, kind, int(points.image[row]), points.xy[row].tolist(), weight)


def question_about(target: Target, kind: str, index: int, xy: Sequence[int], weight: float) -> Question:
    files = target.dataset.images
    return Question(
        kind, Path(files.paths[index]).absolute(), xy[0], xy[1], files.frames[index], index, weight
    )
