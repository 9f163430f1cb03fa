"""answers.jsonl: all of the user's answers, one line each, only ever appended to."""

import json
import math
import threading
import uuid
from pathlib import Path
from typing import Any, NamedTuple

from t2s_jax.errors import UserError
from t2s_jax.runtime.lines import append_line

FORMAT = 1
_KINDS = ("train", "test", "stroke", "class", "undo")


class Answer(NamedTuple):
    kind: str
    """`train` or `test` for a question's answer, `stroke` for a click or a brush, `class` or `undo`."""
    name: str | None = None
    """The class. None is "cannot tell"."""
    image: str = ""
    digest: str = ""
    """Of the image's file, as it was."""
    points: tuple[tuple[int, int], ...] = ()
    """(x, y) in the upright image's own pixels. A stroke's path may leave the image."""
    radius: float = 0.0
    weight: float = 1.0
    """Of a test point: its chance under a uniform draw, over the chance that it had."""
    frame: int = 0
    id: str = ""
    """An `undo` has that of the line which it takes back."""


class AnswerLog:
    """It follows the file, so that what another process appends is seen too."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._standing: dict[str, Answer] = {}
        self._by_id: dict[str, Answer] = {}
        self._bytes_read = 0
        self.damaged_lines = 0

    def standing(self) -> tuple[Answer, ...]:
        """Those that have not been undone, in order."""
        with self._lock:
            self._catch_up()
            return tuple(self._standing.values())

    def find(self, answer_id: str) -> Answer | None:
        """It may have been undone."""
        with self._lock:
            self._catch_up()
            return self._by_id.get(answer_id)

    def append(self, answer: Answer) -> None:
        """Returns once it is on disk."""
        answer = answer._replace(id=answer.id or uuid.uuid4().hex[:12])
        with self._lock:
            append_line(self._path, _as_record(answer), durable=True)

    def _catch_up(self) -> None:
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            file.seek(self._bytes_read)
            *lines, unfinished = file.read().split(b"\n")
        for line in lines:
            self._bytes_read += len(line) + 1
            if line.strip() and not self._take(line):
                self.damaged_lines += 1
        if unfinished:
            self._take(unfinished)  # an editor may have left out the last line's end

    def _take(self, line: bytes) -> bool:
        try:
            record = json.loads(line)
            if record["format"] > FORMAT:
                raise UserError(f"{self._path} has format {record['format']}, from a newer t2s-jax. Upgrade.")
            answer = _as_answer(record)
        except (ValueError, KeyError, TypeError, OverflowError):
            return False
        if answer.kind == "undo":
            self._standing.pop(answer.id, None)
        else:
            self._standing[answer.id] = self._by_id[answer.id] = answer
        return True


def _as_record(answer: Answer) -> dict[str, Any]:
    record: dict[str, Any] = {"format": FORMAT, "kind": answer.kind, "id": answer.id}
    if answer.kind != "undo":
        record["class"] = answer.name
    if answer.points:
        record |= {"image": answer.image, "frame": answer.frame, "digest": answer.digest}
    if answer.kind == "stroke":
        record |= {"points": answer.points, "radius": answer.radius}
    elif answer.points:
        record |= dict(zip("xy", answer.points[0], strict=True))
    if answer.kind == "test":
        record["weight"] = answer.weight
    return record


def _as_answer(record: dict[str, Any]) -> Answer:
    kind = record["kind"]
    name = record.get("class")
    if kind not in _KINDS or not isinstance(name, str if kind in ("class", "stroke") else str | None):
        raise ValueError(kind)
    answer = Answer(kind, name, id=str(record["id"]))
    if kind in ("class", "undo"):
        return answer
    points = record["points"] if kind == "stroke" else [(record["x"], record["y"])]
    radius = float(record.get("radius", 0))
    weight = float(record.get("weight", 1))
    if not (points and 0 <= radius < math.inf and 0 < weight < math.inf):
        raise ValueError(kind)
    return answer._replace(
        image=str(record["image"]),
        digest=str(record["digest"]),
        points=tuple((int(x), int(y)) for x, y in points),
        radius=radius,
        weight=weight,
        frame=int(record["frame"]),
    )
