"""Runs the loop behind the page: one thread reads images, one learns, and a key press waits for neither."""

import threading
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from t2s_jax.errors import UserError
from t2s_jax.labelling.answers import Answer
from t2s_jax.labelling.labeller import Labeller
from t2s_jax.labelling.loop import FIRST_IMAGES, Question, Taught, question_about
from t2s_jax.labelling.questions import batch_around
from t2s_jax.labelling.target import Standing
from t2s_jax.runtime.progress import say

ANNOUNCED = 4
"""The page shows these next questions without asking the server, so they stay when the rest are replaced."""
_QUEUED = 60


class Outdated(Exception):
    """The page acted on what another tab has changed since."""


class Model(NamedTuple):
    version: int
    taught: Taught


class Session:
    """Each action has an id, and one that is sent again is taken once."""

    def __init__(self, labeller: Labeller, on_read: Callable[[int], object]) -> None:
        """`on_read` is called for each image while its pixels are at hand."""
        self.labeller = labeller
        self.lock = threading.RLock()
        self.model: Model | None = None
        self.queues: dict[str, list[Question]] = {"train": [], "test": []}
        self.order = list(dict.fromkeys(labeller.loop.pool.taught + labeller.loop.pool.tested))
        self.images_read = 0
        self.is_saving = False
        saved = labeller.folder.read_correction()
        self.estimate: dict[str, Any] | None = saved["estimate"] if saved and labeller.is_saved() else None
        self._loop = labeller.loop
        self._on_read = on_read
        self._estimated_from: object = None
        self._chosen_for = (-1, -1, -1)
        self._fault = ""
        self._unreadable_seen = 0
        self._closed = False
        self._changed = threading.Event()
        self._all_read = threading.Event()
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

    def notices(self) -> list[str]:
        unreadable = self._loop.pool.unreadable[self._unreadable_seen :][:3]
        left_out = [f"{name} cannot be read, and is left out." for name in unreadable]
        return [*filter(None, [self._fault]), *self.labeller.notices(), *left_out]

    def dismiss_notices(self) -> None:
        self.labeller.dismiss_notices()
        self._fault = ""
        self._unreadable_seen = len(self._loop.pool.unreadable)

    def answer(self, answer_id: str, kind: str, question_id: str, name: str | None) -> None:
        with self.lock:
            if self.labeller.log.find(answer_id):
                return
            if not (queue := self.queues[kind]) or id_of(queue[0]) != question_id:
                raise Outdated
            self.labeller.answer(queue[0], name, answer_id)
            del queue[0]
        self._changed.set()

    def paint(self, answer_id: str, index: int, points: list[list[float]], name: str, radius: float) -> None:
        with self.lock:
            if not self.labeller.log.find(answer_id):
                self.labeller.paint(index, points, name, radius, answer_id)
        self._changed.set()

    def add_class(self, answer_id: str, name: str) -> None:
        with self.lock:
            if not self.labeller.log.find(answer_id):
                self.labeller.add_class(name, answer_id)
        self._changed.set()

    def undo(self, answer_id: str) -> None:
        """Its question is asked again."""
        with self.lock:
            answer = self._known(answer_id)
            if answer in self.labeller.log.standing():
                self.labeller.log.append(Answer("undo", id=answer_id))
                if question := self.question_of(answer):
                    self.queues[answer.kind].insert(0, question)
        self._changed.set()

    def redo(self, answer_id: str) -> None:
        with self.lock:
            answer = self._known(answer_id)
            if answer not in self.labeller.log.standing():
                self.labeller.log.append(answer)
                if question := self.question_of(answer):
                    self.queues[answer.kind] = [
                        x for x in self.queues[answer.kind] if x.place != question.place
                    ]
        self._changed.set()

    def save(self) -> None:
        with self.lock:
            if not self.is_saving:
                self.is_saving = True
                self._fault = ""
                self._run(self._save)

    def gallery(self) -> list[int]:
        """The images that have been read, the least certain first, and then the others."""
        ranked = self._loop.least_certain(self.model.taught) if self.model else []
        return list(dict.fromkeys([*ranked, *range(len(self.labeller.target.dataset))]))

    def question_of(self, answer: Answer) -> Question | None:
        index = self.labeller.target.index_of(answer)
        if answer.kind not in self.queues or index is None:
            return None
        target = self.labeller.target
        return question_about(
            target, answer.kind, index, target.within(index, answer).points[0], answer.weight
        )

    def _known(self, answer_id: str) -> Answer:
        if (answer := self.labeller.log.find(answer_id)) is None:
            raise UserError("It was never kept, so there is nothing to take back or restore.")
        return answer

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
        learn_at = {FIRST_IMAGES, 8, 16, 32, len(self._loop.pool.taught), len(self.order)}
        for index in self.order:
            with self._learning:  # the mask that the user waits for comes first
                if self._closed:
                    return
            self._loop.pool.read(index)
            self._on_read(index)
            self.images_read += 1
            if self.images_read in learn_at:
                self._changed.set()
        self._all_read.set()

    def _keep_learning(self) -> None:
        while self._changed.wait() and not self._closed:
            self._changed.clear()
            if self.images_read >= min(FIRST_IMAGES, len(self.order)):
                with self._learning:
                    self._reporting(self._learn)

    def _learn(self) -> None:
        standing = self.labeller.standing()
        is_read = self.images_read == len(self.order)
        taught = self._taught(standing, is_read)
        if self.model is None or self.model.taught != taught:
            self._loop.correction(taught)
            self.model = Model(self.model.version + 1 if self.model else 1, taught)
        occasion = (batch_around(len(taught.answers)).start, taught.images, len(taught.classes))
        if occasion != self._chosen_for or len(self.queues["train"]) < _QUEUED // 2:
            self._refill("train", self._loop.train_questions(taught, _QUEUED))
            self._chosen_for = occasion
        if not is_read:
            return
        if self._changed.is_set() and self.queues["test"] and self._estimated_from == standing.tests:
            return  # the next answer's mask comes first
        self.estimate = self._loop.estimate(taught, standing.tests)
        self._estimated_from = standing.tests
        with self.lock:
            first = len(self.labeller.standing().tests) + min(len(self.queues["test"]), ANNOUNCED)
        self._refill("test", self._loop.test_questions(taught, range(first, first + _QUEUED)))

    def _taught(self, standing: Standing, is_read: bool) -> Taught:
        """After a restart, the first question does not wait for every answer's image."""
        pool = self._loop.pool
        answers = tuple(
            (index, answer)
            for index, answer in standing.teaching
            if is_read or pool.is_read(index) or (self.model and answer.kind == "stroke")
        )
        return Taught(standing.classes, answers, min(self.images_read, len(pool.taught)))

    def _refill(self, kind: str, questions: list[Question]) -> None:
        """No point is asked twice, though answers have come in while these were chosen."""
        with self.lock:
            answered = self.labeller.standing().places(kind)
            queue = {each.place: each for each in self.queues[kind][:ANNOUNCED]}
            for each in questions:
                if each.place not in answered:
                    queue.setdefault(each.place, each)
            self.queues[kind] = list(queue.values())

    def _save(self) -> None:
        try:
            self._all_read.wait()
            if not self._closed:
                self.labeller.save()
                say(f"Saved. See {self.labeller.folder.report} for how good the masks are.")
        finally:
            self.is_saving = False


def id_of(question: Question) -> str:
    return "-".join(map(str, question.place))
