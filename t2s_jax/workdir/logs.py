"""Keeps a workdir's config, logs and eval.json in step with its model."""

import json
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.runtime.files import replacing
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.lines import read_lines, write_lines
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.segments import as_environment, read_segments


def results() -> Ledger:
    """Writes a run's results. It keeps those that have been edited, which the run names when it ends."""
    return Ledger(warns=False)


def write_config(workdir: Workdir, config: ConfigDict) -> None:
    """With the environment in which the run began."""
    environment = {key: x for first in read_segments(workdir)[:1] for key, x in as_environment(first).items()}
    results().write_json(workdir.config, config.to_dict() | {"environment": environment})


def rewind(workdir: Workdir, step: int) -> None:
    """Forgets what was logged after `step`, since the resumed run will log it again."""
    for log in (workdir.metrics, workdir.evaluations):
        lines = log.read_bytes().splitlines(keepends=True) if log.exists() else []
        with replacing(log) as scratch:
            scratch.write_bytes(b"".join(line for line in lines if not _comes_after(line, step)))
    if (verdict := workdir.read_verdict()) is not None and verdict["step"] > step:
        _remove_result(workdir.verdict)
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


def outdate_scores(workdir: Workdir) -> None:
    """The evaluations so far stay in the log, but no longer stand for the model."""
    write_lines(workdir.evaluations, [each | {"outdated": True} for each in read_lines(workdir.evaluations)])
    if (correction := workdir.read_correction()) is not None:
        write_lines(workdir.correction, [correction | {"scores": None}])
    set_start_scores(workdir, None)


def set_start_scores(workdir: Workdir, scores: dict[str, Any] | None) -> None:
    """Replaces the head start's evaluation, or forgets it."""
    later = [each for each in read_lines(workdir.evaluations) if each["step"] > 0]
    write_lines(workdir.evaluations, [scores, *later] if scores else later)
    publish_scores(workdir)


def publish_scores(workdir: Workdir, evaluations: list[dict[str, Any]] | None = None) -> None:
    """Writes eval.json: the scores of the model that the workdir stands for."""
    evaluations = [each for each in evaluations or read_lines(workdir.evaluations) if "outdated" not in each]
    scores = evaluations[-1] if evaluations else None
    if scores and (first := evaluations[0])["step"] == 0:
        rejected = workdir.keeps_start() and scores["step"] > 0
        scores = (first | {"adapted": scores} if rejected else scores) | {"start": first}
    if (correction := workdir.read_correction()) is not None:
        scores = correction["scores"] and correction["scores"] | {"before_answers": scores}
    if not scores:
        _remove_result(workdir.scores)
        return
    results().write_json(workdir.scores, scores)
