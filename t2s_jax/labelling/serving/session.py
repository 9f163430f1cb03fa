"""Runs the loop behind the page: one thread reads images, one learns, and a key press waits for neither."""

import threading
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from t2s_jax.errors import UserError
from t2s_jax.labelling.estimate import no_estimate
from t2s_jax.labelling.labeller import Labeller
from t2s_jax.labelling.loop import FIRST_IMAGES, Question, Taught, question_about
from t2s_jax.labelling.questions import batch_around
from t2s_jax.labelling.target import Said
from t2s_jax.models.correction import Parameters
from t2s_jax.runtime.progress import say

_ANNOUNCED, _QUEUED = 4, 60
"""The page fetches the first few questions' pictures ahead, so those stay when the rest are replaced."""


class Outdated(Exception):
    """The page acted on what another tab has changed since."""


class Model(NamedTuple):
    version: int
    taught: Taught
    correction: Parameters


class Session:
    def __init__(self, labeller: Labeller, on_read: Callable[[int], object] = lambda index: None) -> None:
        """`on_read` is called for each image while its pixels are at hand."""
        self.labeller, self._loop, self._on_read = labeller, labeller.loop, on_read
        self.model: Model | None = None
        self._order = list(dict.fromkeys(self._loop.pool.taught + self._loop.pool.tested))
        self._queues: dict[str, list[Question]] = {"train": [], "test": []}
        self._estimate, self._chosen_for = no_estimate(labeller.classes), (-1, -1, -1)
        self._read, self._saving, self._fault, self._closed = 0, False, "", False
        self._lock, self._changed, self._all_read = threading.RLock(), threading.Event(), threading.Event()
        self._learning = threading.Lock()
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        self._run(self._read_images)
        self._run(self._keep_learning)

    def close(self) -> None:
        """Waits for the work in hand."""
        self._closed = True
        self._changed.set()
        self._all_read.set()
        for thread in self._threads:
            thread.join()

    def state(self) -> dict[str, Any]:
        with self._lock:
            said, standing = self.labeller.said(), self.labeller.log.standing()
            unreadable = [
                f"{name} cannot be read, and is left out." for name in self._loop.pool.unreadable[:3]
            ]
            return {
                "classes": said.classes,
                "answers": {"train": len(said.teaching), "test": len(said.tests)},
                "last": {"id": standing[-1].id, "kind": standing[-1].kind, "class": standing[-1].name}
                if standing
                else None,
                "questions": {
                    kind: list(map(self._shown, queue[:_ANNOUNCED])) for kind, queue in self._queues.items()
                },
                "version": self.model.version if self.model else 0,
                "estimate": self._estimate,
                "read": [self._read, len(self._order)],
                "saving": self._saving,
                "saved": self.labeller.is_saved(),
                "notices": [*filter(None, [self._fault]), *self.labeller.notices(), *unreadable],
            }

    def answer(self, kind: str, question_id: str, name: str | None) -> None:
        with self._lock:
            if not (queue := self._queues[kind]) or _id_of(queue[0]) != question_id:
                raise Outdated
            self.labeller.answer(queue[0], name)
            del queue[0]
        self._changed.set()

    def undo(self, answer_id: str) -> None:
        """Its question is asked again."""
        with self._lock:
            if not (standing := self.labeller.log.standing()) or (last := standing[-1]).id != answer_id:
                raise Outdated
            self.labeller.undo()
            if last.kind in self._queues and (index := self.labeller.target.index_of(last)) is not None:
                question = question_about(self.labeller.target, last.kind, index, last.points[0], last.weight)
                self._queues[last.kind].insert(0, question)
        self._changed.set()

    def paint(self, index: int, points: list[list[float]], name: str, radius: float) -> None:
        with self._lock:
            self.labeller.paint(index, points, name, radius)
        self._changed.set()

    def add_class(self, name: str) -> None:
        with self._lock:
            self.labeller.add_class(name)
        self._changed.set()

    def save(self) -> None:
        with self._lock:
            if not self._saving:
                self._saving, self._fault = True, ""
                self._run(self._save)

    def gallery(self) -> list[int]:
        """The images that have been read, the least certain first, and then the others."""
        ranked = self._loop.least_certain(self.model.taught) if self.model else []
        return list(dict.fromkeys([*ranked, *range(len(self.labeller.target.dataset))]))

    def _shown(self, question: Question) -> dict[str, Any]:
        return {"id": _id_of(question), "image": question.number, "x": question.x, "y": question.y}

    def _run(self, work: Callable[[], None]) -> None:
        self._threads.append(thread := threading.Thread(target=self._reporting, args=(work,), daemon=True))
        thread.start()

    def _reporting(self, work: Callable[[], None]) -> None:
        try:
            work()
        except (UserError, OSError) as error:
            say(f"error: {error}")
            self._fault = str(error)
        except Exception as error:  # the page must tell, or it would wait for ever
            traceback.print_exc()
            self._fault = f"Learning has failed ({error!r}). Your answers are kept."

    def _read_images(self) -> None:
        learn_at = {FIRST_IMAGES, 8, 16, 32, len(self._loop.pool.taught), len(self._order)}
        for index in self._order:
            with self._learning:  # the mask that the user waits for comes first
                if self._closed:
                    return
            self._loop.pool.read(index)
            self._on_read(index)
            self._read += 1
            if self._read in learn_at:
                self._changed.set()
        self._all_read.set()

    def _keep_learning(self) -> None:
        while self._changed.wait() and not self._closed:
            self._changed.clear()
            if self._read >= min(FIRST_IMAGES, len(self._order)):
                with self._learning:
                    self._reporting(self._learn)

    def _learn(self) -> None:
        said, is_read = self.labeller.said(), self._read == len(self._order)
        taught = self._taught(said, is_read)
        if self.model is None or self.model.taught != taught:
            self.model = Model(
                self.model.version + 1 if self.model else 1, taught, self._loop.correction(taught)
            )
        occasion = (batch_around(len(taught.answers)).start, taught.images, len(taught.classes))
        if occasion != self._chosen_for or len(self._queues["train"]) < _QUEUED // 2:
            self._refill("train", self._loop.train_questions(taught, _QUEUED))
            self._chosen_for = occasion
        if not is_read:
            return
        if self._changed.is_set() and self._queues["test"] and self._estimate["points"] == len(said.tests):
            return  # the next answer's mask comes first
        self._estimate = self._loop.estimate(taught, said.tests)
        first = len(said.tests) + min(len(self._queues["test"]), _ANNOUNCED)
        self._refill("test", self._loop.test_questions(taught, range(first, first + _QUEUED)))

    def _taught(self, said: Said, is_read: bool) -> Taught:
        """After a restart, the first question does not wait for every answer's image."""
        pool, images = self._loop.pool, min(self._read, len(self._loop.pool.taught))
        answers = tuple(
            (index, answer)
            for index, answer in said.teaching
            if is_read or pool.is_read(index) or (self.model and answer.kind == "stroke")
        )
        return Taught(said.classes, answers, images)

    def _refill(self, kind: str, questions: list[Question]) -> None:
        with self._lock:
            kept = self._queues[kind][:_ANNOUNCED]
            if kind == "train":
                known = {(index, *answer.points[0]) for index, answer in self.labeller.said().teaching}
                known |= {(each.number, each.x, each.y) for each in kept}
                questions = [each for each in questions if (each.number, each.x, each.y) not in known]
            self._queues[kind] = kept + questions

    def _save(self) -> None:
        try:
            self._all_read.wait()
            if not self._closed:
                self.labeller.save()
                say(f"Saved. `--checkpoint {self.labeller.workdir}` now opens the corrected model.")
        finally:
            self._saving = False


def _id_of(question: Question) -> str:
    return f"{question.number}-{question.x}-{question.y}"
