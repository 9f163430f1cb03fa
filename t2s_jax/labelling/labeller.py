"""The labelling loop as Python programs use it."""

import math
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from t2s_jax.config.resolving import checked
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.errors import UserError, abridge, suggestion
from t2s_jax.inference.pictures import Row, background_of, panel, tinted
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.labelling.answers import Answer, AnswerLog
from t2s_jax.labelling.loop import FIRST_IMAGES, Loop, Question, Taught
from t2s_jax.labelling.opening import open_model, trained_step
from t2s_jax.labelling.questions import batch_around
from t2s_jax.labelling.saving import save_model, with_correction
from t2s_jax.labelling.status import fingerprint_of, is_saved
from t2s_jax.labelling.target import Standing, Target, at_its_zoom, set_aside_notice
from t2s_jax.report.recorder import check_packages, show_correction
from t2s_jax.runtime import buckets
from t2s_jax.runtime.lines import read_lines, write_lines
from t2s_jax.runtime.progress import say, warn
from t2s_jax.runtime.stopping import stopping_at_once
from t2s_jax.workdir import checkpoints, ownership
from t2s_jax.workdir.folder import Workdir

_SHOWN_IMAGES = 4
_IMAGES_AN_ANSWER = 2
_SHOWN_SIZE = (560, 640)
_TEST_DRAWS = 200
"""So many are tried for a point that has not been asked."""
_DAMAGE_SEEN = ".damaged-lines-seen"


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
        self.folder = Workdir(self.workdir)
        self._trained = open_model(self.folder, changes or {})
        self._origin = self._checksums()
        is_elsewhere = "target.root" in (changes or {}) and "target.tile" not in (changes or {})
        self.target = Target(at_its_zoom(self._trained) if is_elsewhere else self._trained.config)
        self.log = AnswerLog(self.folder.answers)
        self.loop = Loop(self._trained, self.target, seed)
        self._holds_lock = False
        self._set_aside_seen = 0
        self._batch = lru_cache(1)(self.loop.train_questions)
        self._standing = lru_cache(1)(self.target.standing)
        for notice in self.notices():
            warn(notice)

    @property
    def classes(self) -> tuple[str, ...]:
        """The model's, and then those that were added."""
        return self.standing().classes

    @property
    def images(self) -> list[Path]:
        """The target's files. A stack is there once for each page, and a large image for each tile."""
        return [Path(path).absolute() for path in self.target.dataset.images.paths]

    @property
    def background(self) -> int | None:
        """The class that pictures leave untinted."""
        return background_of(self._trained.config.classes, self._trained.source_pixels)

    @property
    def palette(self) -> np.ndarray:
        """The classes' colours, uint8 [256, 3]."""
        return palette_of(self._trained.config, self.classes)

    def ask(self, kind: str = "train") -> Question:
        """The next question, which stays the same until it is answered. It has `image`, `x` and `y`.

        The model learns from the answer to a `train` question. `test` questions only serve `estimate`.
        """
        standing = self.standing()
        if kind == "test":
            return self._test_question(standing)
        if kind != "train":
            raise UserError(f"A question is of the kind train or test, not {kind!r}.")
        batch = batch_around(len(standing.teaching))
        images = min(FIRST_IMAGES + _IMAGES_AN_ANSWER * batch.start, len(self.loop.pool.taught))
        questions = self._batch(
            Taught(standing.classes, standing.teaching[: batch.start], images), len(batch)
        )
        answered = standing.places("train")
        return next((each for each in questions if each.place not in answered), questions[-1])

    def answer(self, question: Question, name: str | None, answer_id: str = "") -> None:
        """`name` is one of `classes`, or None for "cannot tell"."""
        if name is not None:
            self._require_class(name)
        point = int(question.place[1]), int(question.place[2])
        answer = Answer(question.kind, name, points=(point,), weight=question.weight, id=answer_id)
        self.log.append(self.target.about(question.number, answer))

    def paint(
        self,
        image: str | Path | int,
        points: Sequence[Sequence[float]],
        name: str,
        radius: float = 0,
        answer_id: str = "",
    ) -> None:
        """A click or a brush stroke along `points`, each (x, y), on one of `images` or its number there.

        The pixels under the brush take that class for good. The path may leave the image and come back.
        """
        self._require_class(name)
        path = np.floor(np.reshape(np.array(points, float), (-1, 2)))
        index = self._index_of(image, path[len(path) // 2] if len(path) else (0, 0))
        path -= self.target.origin(index) if isinstance(image, str | Path) else 0
        height, width = self.target.size(index)
        is_inside = ((path >= 0) & (path < (width, height))).all(-1)
        if not is_inside.any() or not np.isfinite(path).all() or not 0 <= radius < math.inf:
            raise UserError(
                f"A stroke needs a point within the image's {width}x{height}, and a radius of 0 or more."
            )
        near = path.clip(-4 * max(width, height), 5 * max(width, height)).astype(int)
        stroke = Answer(
            "stroke", name, points=tuple(map(tuple, near.tolist())), radius=float(radius), id=answer_id
        )
        self.log.append(self.target.about(index, stroke))

    def add_class(self, name: str, answer_id: str = "") -> None:
        """One that the source lacks. The model predicts it once some answers name it."""
        name = name.strip()
        classes = self.classes
        if not name or name.casefold() in map(str.casefold, classes):
            raise UserError(f"A new class needs a name that no other has: {abridge(classes, 20)}.")
        self.log.append(Answer("class", checked("classes", (*classes, name))[-1], id=answer_id))

    def undo(self) -> None:
        """Takes back the last answer, stroke or added class that still stands, if there is one."""
        if standing := self.log.standing():
            self.log.append(Answer("undo", id=standing[-1].id))

    def estimate(self) -> dict[str, Any]:
        """The score on the whole target, from the answers to `test` questions.

        Returns:
            `points`, the number that have a class; `miou`, and `iou` by class, each with `value`, `low` and
            `high`, in percent and as a 90% interval; and `too_few`, the classes with under five points. An
            unknown value is None.
        """
        standing = self.standing()
        return self.loop.estimate(self.taught(standing), standing.tests)

    def save(self) -> Segmenter:
        """Makes the corrected model the one that the workdir opens, and returns it. The earlier one stays."""
        check_packages()
        fingerprint = fingerprint_of(self.log)
        standing = self.standing()
        taught = self.taught(standing)
        model = with_correction(self._trained, self.loop, taught)
        estimate = self.loop.estimate(taught, standing.tests)
        summary = {"answers": len(standing.teaching), "fingerprint": fingerprint, "estimate": estimate}
        with nullcontext() if self._holds_lock else self.folder.locked():
            if self._checksums() != self._origin:
                raise UserError(f"{self.folder} has a new model. Open it again; the answers are kept.")
            ownership.claim(self.folder, overwrite=False)
            rows = self._rows(taught)
            report = partial(show_correction, self.folder, self._trained.config, rows, self._facts(standing))
            segmenter = save_model(self.folder, model, summary, report)
        self.dismiss_notices()
        if edited := ownership.edited_results(self.folder):
            warn(f"These files have been edited, so they still tell of the earlier model: {abridge(edited)}")
        return segmenter

    def standing(self) -> Standing:
        return self._standing(self.log.standing(), self._trained.config.classes)

    def is_saved(self) -> bool:
        return is_saved(self.folder, self.log)

    def notices(self) -> list[str]:
        aside = self.standing().set_aside
        found = [set_aside_notice(aside)] if len(aside) > self._set_aside_seen else []
        if self.log.damaged_lines > sum(read_lines(self.workdir / _DAMAGE_SEEN)):
            found.append(
                f"{self.log.damaged_lines} lines of {self.folder.answers.name} are cut short or damaged, "
                "and are passed over."
            )
        return found

    def dismiss_notices(self) -> None:
        """That of damaged lines stays away for good, unless there are more."""
        self._set_aside_seen = len(self.standing().set_aside)
        if self.log.damaged_lines:
            write_lines(self.workdir / _DAMAGE_SEEN, [self.log.damaged_lines])

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Keeps other servers and runs out of the workdir."""
        with self.folder.locked():
            self._holds_lock = True
            try:
                yield
            finally:
                self._holds_lock = False

    def taught(self, standing: Standing) -> Taught:
        return Taught(standing.classes, standing.teaching, len(self.loop.pool.taught))

    def _checksums(self) -> dict[str, int]:
        return checkpoints.read_meta(trained_step(self.folder))["checksums"]

    def _require_class(self, name: str) -> None:
        if name not in (classes := self.classes):
            hint = suggestion(str(name), classes) or f" The classes are {abridge(classes, 20)}."
            raise UserError(f"There is no class {name!r}.{hint} `add_class` adds one.")

    def _index_of(self, image: str | Path | int, point: Any) -> int:
        if isinstance(image, int | np.integer) and 0 <= image < len(self.target.dataset):
            return int(image)
        wanted = Path(image).expanduser().absolute() if isinstance(image, str | Path) else None
        frames = self.target.dataset.images.frames
        if tiles := [index for index, path in enumerate(self.images) if path == wanted and not frames[index]]:
            return self.target.tile_at(tiles, point)
        raise UserError(f"{image} is none of the target's images.")

    def _test_question(self, standing: Standing) -> Question:
        """Where a tiny target has no point left, one is asked again, and its last answer counts."""
        answered = standing.places("test")
        first = len(standing.tests)
        for number in range(first, first + _TEST_DRAWS):
            (question,) = self.loop.test_questions(self.taught(standing), range(number, number + 1))
            if question.place not in answered:
                break
        return question

    def _facts(self, standing: Standing) -> dict[str, Any]:
        """What the report says beside correction.json."""
        before = self.loop.estimate(self.taught(standing)._replace(answers=()), standing.tests)["miou"]
        on_val = self.folder.read_scores()
        workdir = str(self.folder)
        predict = [
            "predict",
            "--checkpoint",
            workdir,
            "--output",
            f"{workdir}/masks",
            str(self.target.dataset.root),
        ]
        has_source = self._trained.source_pixels is not None and self._trained.source_pixels.any()
        return {
            "classes": standing.classes,
            "background": None if self.background is None else standing.classes[self.background],
            "estimate_before": before if has_source and before["value"] is not None else None,
            "val_before": (on_val.get("before_answers", on_val) or {}).get("miou"),
            "label_command": shlex.join(["t2s", "label", workdir]),
            "predict_command": shlex.join(["t2s", *predict]),
        }

    def _rows(self, taught: Taught) -> list[Row]:
        """The images whose masks are now least certain, each with its mask before and after the answers."""
        rows = []
        for index in self.loop.least_certain(taught)[:_SHOWN_IMAGES]:
            image = panel(self.target.image(index), _SHOWN_SIZE)
            panels = {"image": image}
            for caption, model in (("before", taught._replace(answers=())), ("after", taught)):
                panels[caption] = tinted(image, self.loop.mask(model, index), self.palette, self.background)
            rows.append(Row(self.target.dataset.names[index], panels))
        return rows


def relearn(workdir: Path, has_val: bool) -> None:
    """After `adapt`: corrects the workdir's model by the answers that it holds, unless that is done."""
    if buckets.url_of(workdir) or not Workdir(workdir).answers.exists():
        return
    labeller = Labeller(workdir)
    saved = labeller.folder.read_correction()
    if not labeller.is_saved() or (has_val and saved and not saved["scores"]):
        say(f"Learning from the {len(labeller.standing().teaching)} answers in {labeller.folder.answers}.")
        with stopping_at_once():
            labeller.save()
