"""From the answers so far to the model, the next questions and the estimate."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr, softmax

from t2s_jax.arithmetic import ceil_div
from t2s_jax.labelling.answers import Answer
from t2s_jax.labelling.estimate import Frame, Tested, draw_test_points, estimate_of, no_estimate
from t2s_jax.labelling.examples import Answered, correction_for
from t2s_jax.labelling.learning import Space, logits_of
from t2s_jax.labelling.pool import Pool
from t2s_jax.labelling.questions import choose_points
from t2s_jax.labelling.scenes import Points, Scenes, joined
from t2s_jax.labelling.strokes import Painting, painting_of, reach
from t2s_jax.labelling.target import Target
from t2s_jax.models.correction import Descriptors, Parameters
from t2s_jax.workdir.load import Trained

FIRST_IMAGES = 3
_MORE_IMAGES = 16
_KEPT_STROKES = 256
_ANCHOR_POOL = 4096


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
    origin: tuple[int, int] = (0, 0)
    """Where a large image is cut into tiles: the x and y at which the point's tile begins."""

    @property
    def place(self) -> tuple[int, int, int]:
        """The image's number, and x and y within its tile."""
        return self.number, self.x - self.origin[0], self.y - self.origin[1]


class Taught(NamedTuple):
    """All that a model follows from."""

    classes: tuple[str, ...]
    answers: tuple[tuple[int, Answer], ...]
    """Those to `train` questions, and strokes, each with its image's number."""
    images: int
    """How many of the pool's are in use."""


class Loop:
    def __init__(self, trained: Trained, target: Target, seed: int) -> None:
        self._target = target
        self._seed = seed
        self._class_weights = trained.config.source_loss.class_weights
        self.scenes = Scenes(trained, target)
        self.pool = Pool(target, self.scenes, seed)
        self.correction = lru_cache(3)(self._correction)
        self._reach = lru_cache(_KEPT_STROKES)(lambda index, stroke: reach(stroke, self.scenes.scene(index)))
        self._painting = lru_cache(_KEPT_STROKES)(self._painting_of)
        self._space = lru_cache(2)(self._space_of)
        self._candidates = lru_cache(1)(self._candidates_in)
        self._anchor_pool = lru_cache(1)(self._anchor_pool_in)
        self._frame_points = lru_cache(1)(self._frame_points_in)
        self.frame = lru_cache(1)(self._frame_of)

    def logits(self, taught: Taught, index: int) -> np.ndarray:
        """Of a whole image, at the size at which the model sees it."""
        logits = self.scenes.logits(index, self.correction(taught))
        painting = self.painting(taught, index)
        return logits if painting is None else painting.added_to(logits)

    def mask(self, taught: Taught, index: int) -> np.ndarray:
        return self.logits(taught, index).argmax(-1).astype(np.uint8)

    def painting(self, taught: Taught, index: int) -> Painting | None:
        """What an image's strokes add to its logits."""
        strokes = [each for image, each in taught.answers if image == index and each.kind == "stroke"]
        with_classes = tuple((taught.classes.index(str(each.name)), each) for each in strokes)
        return self._painting(index, with_classes) if strokes else None

    def train_questions(self, taught: Taught, count: int) -> list[Question]:
        points, descriptors = self._candidates(taught.images, self._space_images(taught))
        probabilities = self._probabilities(taught, points, descriptors)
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
        tests = list(
            {(index, each.points): (index, each) for index, each in tests}.values()
        )  # each point once
        if not tests:
            return no_estimate(taught.classes)
        frame = self.frame(taught)
        names = [*taught.classes, None]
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
        class_weights = np.ones(len(taught.classes))
        class_weights[: len(self._class_weights)] = np.maximum(self._class_weights, 1e-3)
        told = [
            Answered(
                self.pool.answered(index, answer), taught.classes.index(answer.name), answer.kind == "stroke"
            )
            for index, answer in taught.answers
            if answer.name is not None
        ]
        images = self._space_images(taught)
        return correction_for(told, self._space(images), self._anchor_pool(images), class_weights)

    def _anchor_pool_in(self, space_images: int) -> tuple[Points, Descriptors]:
        points = self.pool.candidates(space_images)
        points = points.at(slice(None, None, ceil_div(len(points.xy), _ANCHOR_POOL)))
        return points, self._space(space_images).descriptors(points)

    def _probabilities(
        self, taught: Taught, points: Points, descriptors: Descriptors | None = None
    ) -> np.ndarray:
        descriptors = descriptors or self._space(self._space_images(taught)).descriptors(points)
        logits = logits_of(points, descriptors, self.correction(taught), len(taught.classes))
        for index in painted_images(taught):
            rows = points.image == index
            painting = self.painting(taught, index)
            assert painting is not None
            zoom = np.divide(painting.classes.shape, self._target.size(index))
            places = ((points.xy[rows, ::-1] + 0.5) * zoom).astype(int)
            logits[rows] = painting.added_to(logits[rows], tuple(places.T))
        return softmax(logits, -1)

    def _painting_of(self, index: int, strokes: tuple[tuple[int, Answer], ...]) -> Painting:
        return painting_of([(each, self._reach(index, stroke)) for each, stroke in strokes])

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
        probabilities = self._probabilities(taught, points, descriptors)
        return Frame(probabilities, areas, points.image, len(self.pool.tested) / len(self._target.dataset))

    def _question(self, kind: str, points: Points, row: int, weight: float = 1.0) -> Question:
        return question_about(self._target, kind, int(points.image[row]), points.xy[row].tolist(), weight)


def painted_images(taught: Taught) -> list[int]:
    return list(dict.fromkeys(index for index, answer in taught.answers if answer.kind == "stroke"))


def question_about(target: Target, kind: str, index: int, xy: Sequence[int], weight: float) -> Question:
    files = target.dataset.images
    left, top = origin = target.origin(index)
    path = Path(files.paths[index]).absolute()
    return Question(kind, path, left + xy[0], top + xy[1], files.frames[index], index, weight, origin)
