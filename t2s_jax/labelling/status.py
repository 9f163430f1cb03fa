"""Whether the model that a workdir opens has learnt from all of its answers."""

import shlex
from pathlib import Path

from t2s_jax.datasets.reading.digests import joined
from t2s_jax.errors import UserError
from t2s_jax.labelling.answers import AnswerLog
from t2s_jax.runtime import buckets
from t2s_jax.runtime.progress import warn
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import Trained


def fingerprint_of(log: AnswerLog) -> str:
    """Of the answers that stand."""
    return joined(*(answer.id for answer in log.standing()))


def is_saved(workdir: Workdir, log: AnswerLog | None = None) -> bool:
    log = log or AnswerLog(workdir.answers)
    saved = workdir.read_correction()
    return saved["fingerprint"] == fingerprint_of(log) if saved else not log.standing()


def require_taught(trained: Trained, checkpoint: str) -> None:
    command = shlex.join(["t2s", "label", checkpoint])
    if (
        trained.source_pixels is not None
        and not trained.source_pixels.any()
        and not trained.config.correction.points
    ):
        raise UserError(
            f"The model in {checkpoint} has never been taught, so each mask would be of one class. Run "
            f"{command}, answer, and press S to save."
        )
    workdir = Workdir(Path(checkpoint).expanduser())
    if not buckets.url_of(checkpoint) and workdir.path.is_dir() and not is_saved(workdir):
        warn(
            f"{checkpoint} has unsaved answers, which these masks lack. To save them, run {command} and "
            "press S."
        )
