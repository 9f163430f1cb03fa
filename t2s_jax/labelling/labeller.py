"""The labelling loop as Python programs use it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from t2s_jax.config.resolving import checked
from t2s_jax.datasets.reading.digests import joined
from t2s_jax.errors import UserError, abridge, suggestion
from t2s_jax.formats.sizes import resize_label
from t2s_jax.inference.pictures import Row, background_of, panel, tinted
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.labelling.answers import Answer, AnswerLog
from t2s_jax.labelling.loop import FIRST_IMAGES, Loop, Question, Taught
from t2s_jax.labelling.opening import open_model, trained_step
from t2s_jax.labelling.questions import batch_around
from t2s_jax.labelling.saving import save_model, with_correction
from t2s_jax.labelling.target import Said, Target, set_aside_notice
from t2s_jax.report.recorder import check_packages, show_correction
from t2s_jax.runtime import buckets
from t2s_jax.runtime.locks import locked
from t2s_jax.runtime.progress import say, warn
from t2s_jax.runtime.stopping import stopping_at_once
from t2s_jax.workdir import checkpoints, ownership
from t2s_jax.workdir.logs import ANSWERS, read_correction

_SHOWN_IMAGES, _IMAGES_AN_ANSWER = 4, 2


class Labeller:
    """Asks for the classes of single pixels, learns from the answers, and estimates the score.

    Each answer is on disk when its call returns. The same answers give the same questions and the same model.

    Args:
        workdir: that of a finished run. `t2s_jax.label` opens it.
        seed: decides the random points from which questions are taken.
        changes: new values for config keys, such as `target.root` where the images have moved.

    Example:
        >>> labeller = t2s_jax.label("new_site", classes=["sky", "ground"], workdir="runs/site")
        >>> labeller.add_class("car")
        >>> labeller.paint(labeller.images[0], [(10, 50), (30, 50)], "car", radius=2)
        >>> labeller.save().classes
        ('sky', 'ground', 'car')
    """

    def __init__(self, workdir: str | Path, seed: int = 0, changes: Mapping[str, Any] | None = None) -> None:
        self.workdir = Path(workdir).expanduser()
        self._trained, self._origin = open_model(self.workdir, changes or {}), self._checksums()
        self.target, self.log = Target(self._trained.config), AnswerLog(self.workdir / ANSWERS)
        self.loop, self._holds_lock = Loop(self._trained, self.target, seed), False
        self._batch, self._said = lru_cache(1)(self.loop.train_questions), lru_cache(1)(self.target.said)
        for notice in self.notices():
            warn(notice)

    @property
    def classes(self) -> tuple[str, ...]:
        """The model's, and then those that were added."""
        return self.said().classes

    @property
    def images(self) -> list[Path]:
        """The target's files. A stack is there once for each page."""
        return [Path(path).absolute() for path in self.target.dataset.images.paths]

    @property
    def background(self) -> int | None:
        """The class that pictures leave untinted."""
        assert self._trained.source_pixels is not None
        return background_of(self._trained.config.classes, self._trained.source_pixels)

    def ask(self, kind: str = "train") -> Question:
        """The next question, which stays the same until it is answered. It has `image`, `x` and `y`.

        The model learns from the answer to a `train` question. `test` questions only serve `estimate`.
        """
        said = self.said()
        if kind == "test":
            return self.loop.test_questions(self.taught(said), range(len(said.tests), len(said.tests) + 1))[0]
        if kind != "train":
            raise UserError(f"A question is of the kind train or test, not {kind!r}.")
        batch = batch_around(len(said.teaching))
        images = min(FIRST_IMAGES + _IMAGES_AN_ANSWER * batch.start, len(self.loop.pool.taught))
        questions = self._batch(Taught(said.classes, said.teaching[: batch.start], images), len(batch))
        answered = {(index, *answer.points[0]) for index, answer in said.teaching[batch.start :]}
        return next(
            (each for each in questions if (each.number, each.x, each.y) not in answered), questions[-1]
        )

    def answer(self, question: Question, name: str | None) -> None:
        """`name` is one of `classes`, or None for "cannot tell"."""
        if name is not None:
            self._require_class(name)
        answer = Answer(
            question.kind, name, points=((int(question.x), int(question.y)),), weight=question.weight
        )
        self.log.append(self.target.about(question.number, answer))

    def paint(
        self, image: str | Path | int, points: Sequence[Sequence[float]], name: str, radius: float = 0
    ) -> None:
        """A click or a brush stroke along `points`, each (x, y), on one of `images` or its number there."""
        self._require_class(name)
        height, width = self.target.size(index := self._index_of(image))
        inside = tuple((int(x), int(y)) for x, y in points if 0 <= x < width and 0 <= y < height)
        if not inside or not 0 <= radius < math.inf:
            raise UserError(
                f"A stroke needs a point within the image's {width}x{height}, and a radius of 0 or more."
            )
        self.log.append(self.target.about(index, Answer("stroke", name, points=inside, radius=float(radius))))

    def add_class(self, name: str) -> None:
        """One that the source lacks. The model predicts it once some answers name it."""
        name, classes = name.strip(), self.classes
        if not name or name.casefold() in map(str.casefold, classes):
            raise UserError(f"A new class needs a name that no other has: {abridge(classes, 20)}.")
        self.log.append(Answer("class", checked("classes", (*classes, name))[-1]))

    def undo(self) -> None:
        """Takes back the last answer, stroke or added class that still stands, if there is one."""
        if standing := self.log.standing():
            self.log.append(Answer("undo", id=standing[-1].id))

    def estimate(self) -> dict[str, Any]:
        """The score on the whole target, from the answers to `test` questions.

        Returns:
            `points`, their number; `miou`, and `iou` by class, each with `value`, `low` and `high`, in
            percent and as a 90% interval; and `too_few`, the classes with under five points. An unknown
            value is None.
        """
        said = self.said()
        return self.loop.estimate(self.taught(said), said.tests)

    def save(self) -> Segmenter:
        """Makes the corrected model the one that the workdir opens, and returns it. The earlier one stays."""
        check_packages(events=False)
        fingerprint, said = self.fingerprint(), self.said()
        taught = self.taught(said)
        model = with_correction(self._trained, said.classes, self.loop.correction(taught))
        estimate = self.loop.estimate(taught, said.tests)
        summary = {"answers": len(said.teaching), "fingerprint": fingerprint, "estimate": estimate}
        with nullcontext() if self._holds_lock else locked(self.workdir):
            if self._checksums() != self._origin:
                raise UserError(f"{self.workdir} has a new model. Open it again; the answers are kept.")
            ownership.claim(self.workdir, overwrite=False)
            segmenter = save_model(self.workdir, model, summary)
            untinted = None if self.background is None else said.classes[self.background]
            show_correction(
                self.workdir, self._trained.config.classes, self._rows(taught), untinted, said.classes
            )
        if edited := ownership.edited_results(self.workdir):
            warn(f"These files have been edited, so they still tell of the earlier model: {abridge(edited)}")
        return segmenter

    def said(self) -> Said:
        return self._said(self.log.standing(), self._trained.config.classes)

    def fingerprint(self) -> str:
        """Of the answers that stand."""
        return joined(*(answer.id for answer in self.log.standing()))

    def is_saved(self) -> bool:
        saved = read_correction(self.workdir)
        return saved["fingerprint"] == self.fingerprint() if saved else not self.log.standing()

    def notices(self) -> list[str]:
        found = [set_aside_notice(aside)] if (aside := self.said().set_aside) else []
        if self.log.damaged_lines:
            found.append(
                f"{self.log.damaged_lines} lines of {ANSWERS} are cut short or damaged, and are passed over."
            )
        return found

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keeps other servers and runs out of the workdir."""
        with locked(self.workdir):
            self._holds_lock = True
            try:
                yield
            finally:
                self._holds_lock = False

    def taught(self, said: Said) -> Taught:
        return Taught(said.classes, said.teaching, len(self.loop.pool.taught))

    def _checksums(self) -> dict[str, int]:
        return checkpoints.read_meta(trained_step(self.workdir))["checksums"]

    def _require_class(self, name: str) -> None:
        if name not in (classes := self.classes):
            hint = suggestion(str(name), classes) or f" The classes are {abridge(classes, 20)}."
            raise UserError(f"There is no class {name!r}.{hint} `add_class` adds one.")

    def _index_of(self, image: str | Path | int) -> int:
        if isinstance(image, int | np.integer) and 0 <= image < len(self.target.dataset):
            return int(image)
        if isinstance(image, str | Path) and (path := Path(image).expanduser().absolute()) in (
            images := self.images
        ):
            return images.index(path)
        raise UserError(f"{image} is none of the target's images.")

    def _rows(self, taught: Taught) -> list[Row]:
        rows = []
        for index in self.loop.least_certain(taught)[:_SHOWN_IMAGES]:
            small = panel(self.target.image(index), taught.classes)
            mask = resize_label(self.loop.scenes.mask(index, self.loop.correction(taught)), small.shape[:2])
            panels = {"image": small, "mask": tinted(small, mask, taught.classes, self.background)}
            rows.append(Row(self.target.dataset.names[index], panels))
        return rows


def relearn(workdir: Path, has_val: bool) -> None:
    """After `adapt`: corrects the workdir's model by the answers that it holds, unless that is done."""
    if buckets.url_of(workdir) or not (workdir / ANSWERS).exists():
        return
    labeller = Labeller(workdir)
    saved = read_correction(workdir)
    if not labeller.is_saved() or (has_val and saved and not saved["scores"]):
        say(f"Learning from the {len(labeller.said().teaching)} answers in {workdir / ANSWERS}.")
        with stopping_at_once():
            labeller.save()
