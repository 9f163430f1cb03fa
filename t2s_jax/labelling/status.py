"""Whether the model that a workdir opens has learnt from all of its answers."""

from t2s_jax.datasets.reading.digests import joined
from t2s_jax.labelling.answers import AnswerLog
from t2s_jax.workdir.folder import Workdir


def fingerprint_of(log: AnswerLog) -> str:
    """Of the answers that stand."""
    return joined(*(answer.id for answer in log.standing()))


def is_saved(workdir: Workdir, log: AnswerLog | None = None) -> bool:
    log = log or AnswerLog(workdir.answers)
    saved = workdir.read_correction()
    return saved["fingerprint"] == fingerprint_of(log) if saved else not log.standing()
