"""A run's folder: its lock, its config and its logs."""

import json
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.errors import UserError
from t2s_jax.runtime.files import replacing
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.lines import read_lines, write_lines
from t2s_jax.workdir.segments import as_environment, read_segments

METRICS, EVALUATIONS = "metrics.jsonl", "evals.jsonl"
VERDICT, CHOICES = "verdict.json", "choices.json"
ANSWERS, CORRECTED = "answers.jsonl", "corrected"
"""What `label` is told, and the folder of the models that it saves."""
CORRECTION = "correction.json"


def results() -> Ledger:
    """Writes a run's results. It keeps those that have been edited, which the run names when it ends."""
    return Ledger(warns=False)


def write_config(workdir: Path, config: ConfigDict) -> None:
    """With the environment in which the run began."""
    environment = {key: x for first in read_segments(workdir)[:1] for key, x in as_environment(first).items()}
    results().write_json(workdir / "config.json", config.to_dict() | {"environment": environment})


def rewind(workdir: Path, step: int) -> None:
    """Forgets what was logged after `step`, since the resumed run will log it again."""
    for name in (METRICS, EVALUATIONS):
        lines = (workdir / name).read_bytes().splitlines(keepends=True) if (workdir / name).exists() else []
        with replacing(workdir / name) as scratch:
            scratch.write_bytes(b"".join(line for line in lines if not _comes_after(line, step)))
    if (verdict := read_verdict(workdir)) is not None and verdict["step"] > step:
        _remove_result(workdir / VERDICT)
    publish_scores(workdir)


def _comes_after(line: bytes, step: int) -> bool:
    """A line that a kill cut short does; one that the user has added does not."""
    try:
        return json.loads(line)["step"] > step or not line.endswith(b"\n")
    except (ValueError, KeyError, TypeError):
        return line.startswith(b'{"') or not line.endswith(b"\n")


def _remove_result(path: Path) -> None:
    if not results().protects(path):
        path.unlink(missing_ok=True)


def outdate_scores(workdir: Path) -> None:
    """The evaluations so far stay in the log, but no longer stand for the model."""
    write_lines(
        workdir / EVALUATIONS, [each | {"outdated": True} for each in read_lines(workdir / EVALUATIONS)]
    )
    if (correction := read_correction(workdir)) is not None:
        write_lines(workdir / CORRECTION, [correction | {"scores": None}])
    set_start_scores(workdir, None)


def read_verdict(workdir: Path) -> dict[str, Any] | None:
    """The guard's, once a run with a head start has finished."""
    try:
        return json.loads((workdir / VERDICT).read_bytes())
    except FileNotFoundError:
        return None
    except ValueError as error:
        raise UserError(f"{workdir / VERDICT} is damaged. Remove it, and resume the run.") from error


def read_correction(workdir: Path) -> dict[str, Any] | None:
    """Of the model that `label` last saved: its `answers`, their `estimate`, and its `scores` on `val`."""
    return next(iter(read_lines(workdir / CORRECTION)), None) if (workdir / CORRECTED).is_dir() else None


def read_scores(workdir: Path) -> dict[str, Any]:
    """The content of eval.json. Empty if there is none, or the user has edited it into something else."""
    try:
        return dict(json.loads((workdir / "eval.json").read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}


def keeps_start(workdir: Path) -> bool:
    return (read_verdict(workdir) or {}).get("kept") == "start"


def set_start_scores(workdir: Path, scores: dict[str, Any] | None) -> None:
    """Replaces the head start's evaluation, or forgets it."""
    later = [each for each in read_lines(workdir / EVALUATIONS) if each["step"] > 0]
    write_lines(workdir / EVALUATIONS, [scores, *later] if scores else later)
    publish_scores(workdir)


def publish_scores(workdir: Path, evaluations: list[dict[str, Any]] | None = None) -> None:
    """Writes eval.json: the scores of the model that the workdir stands for."""
    evaluations = [
        each for each in evaluations or read_lines(workdir / EVALUATIONS) if "outdated" not in each
    ]
    scores = evaluations[-1] if evaluations else None
    if scores and (first := evaluations[0])["step"] == 0:
        rejected = keeps_start(workdir) and scores["step"] > 0
        scores = (first | {"adapted": scores} if rejected else scores) | {"start": first}
    if (correction := read_correction(workdir)) is not None:
        scores = correction["scores"] and correction["scores"] | {"before_answers": scores}
    if not scores:
        _remove_result(workdir / "eval.json")
        return
    results().write_json(workdir / "eval.json", scores)
