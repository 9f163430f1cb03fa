"""A run's folder: the names of its files, its lock, and which of its models it stands for."""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from t2s_jax.errors import UserError
from t2s_jax.runtime.lines import read_lines
from t2s_jax.runtime.locks import locked
from t2s_jax.workdir import checkpoints


class _Named:
    """A file or folder of every workdir."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, workdir: "Workdir", owner: type) -> Path:
        return workdir.path / self._name


@dataclass(frozen=True)
class Workdir:
    """docs/files.md describes each file."""

    path: Path

    checkpoints = _Named("checkpoints")
    start = _Named("checkpoints/0")
    best = _Named("best")
    corrected = _Named("corrected")
    earlier = _Named("earlier")
    config = _Named("config.json")
    provenance = _Named("provenance.json")
    segments = _Named("segments.jsonl")
    metrics = _Named("metrics.jsonl")
    evaluations = _Named("evals.jsonl")
    scores = _Named("eval.json")
    choices = _Named("choices.json")
    verdict = _Named("verdict.json")
    answers = _Named("answers.jsonl")
    correction = _Named("correction.json")
    taught = _Named("taught")
    distillation = _Named("distillation.json")
    report = _Named("report.html")
    pictures = _Named("pictures")
    tracker_id = _Named("tracker_id.txt")
    tensorboard = _Named("tensorboard")

    def __str__(self) -> str:
        return str(self.path)

    @property
    def model_folders(self) -> tuple[Path, ...]:
        return self.checkpoints, self.best, self.corrected

    def locked(self) -> AbstractContextManager[None]:
        return locked(self.path)

    def opened_model(self) -> Path:
        """What `--checkpoint WORKDIR` opens: the model that `label` last saved, or else `trained_model`."""
        return self.corrected if checkpoints.saved_steps(self.corrected) else self.trained_model()

    def trained_model(self) -> Path:
        """The head start if the guard chose that. Else the workdir, whose newest intact step counts."""
        return self.start if self.keeps_start() else self.path

    def keeps_start(self) -> bool:
        return (self.read_verdict() or {}).get("kept") == "start"

    def steps(self) -> list[Path]:
        """Training's checkpoints, the newest first."""
        return checkpoints.saved_steps(self.checkpoints)

    def newest_meta(self) -> dict[str, Any] | None:
        """The metadata of the newest checkpoint in which it can be read."""
        return next(_readable_metas(self.steps()), None)

    def read_verdict(self) -> dict[str, Any] | None:
        """The guard's verdict, once a run with a head start has finished."""
        try:
            return json.loads(self.verdict.read_bytes())
        except FileNotFoundError:
            return None
        except ValueError as error:
            raise UserError(f"{self.verdict} is damaged. Remove it, and resume the run.") from error

    def read_correction(self) -> dict[str, Any] | None:
        """What `label` last saved: its number of `answers`, their `estimate`, and its `scores` on `val`."""
        return next(iter(read_lines(self.correction)), None) if self.corrected.is_dir() else None

    def read_scores(self) -> dict[str, Any]:
        """It is empty if there are none, or if the user has edited the file into something else."""
        try:
            return dict(json.loads(self.scores.read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}


def _readable_metas(steps: list[Path]) -> Iterator[dict[str, Any]]:
    for step in steps:
        try:
            yield checkpoints.read_meta(step)
        except checkpoints.DamagedCheckpoint:
            continue
