"""Which of a workdir's files are its run's, and where a run goes when a new one takes its place."""

import shutil
import time
from itertools import count
from pathlib import Path

from t2s_jax.errors import UserError
from t2s_jax.runtime.ledger import LEDGER, Ledger, kept_message
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.logs import CHOICES, CORRECTED, CORRECTION, EVALUATIONS, METRICS, VERDICT
from t2s_jax.workdir.provenance import PROVENANCE
from t2s_jax.workdir.segments import SEGMENTS

_PICTURES = ("training.png", "val.png", "worst.png", "target.png", "corrected.png", "report.json")
_RESULTS = (
    "config.json",
    CHOICES,
    "eval.json",
    VERDICT,
    "report.html",
    *(f"pictures/{x}" for x in _PICTURES),
)
_STATE = (PROVENANCE, METRICS, EVALUATIONS, SEGMENTS)
"""A run reads these back and carries them on."""


def require_room(workdir: Path, overwrite: bool) -> None:
    """A folder that holds no run yet must have no other files under a run's names."""
    if not overwrite and not _holds_a_run(workdir) and (others := _protected(workdir, _RESULTS + _STATE)):
        raise UserError(f"{workdir} cannot be the workdir. {kept_message(others)}")


def claim(workdir: Path, overwrite: bool) -> None:
    """After `require_room`. A run whose files no ledger lists, as an earlier release's, is taken as it is."""
    ledger = Ledger()
    if not _holds_a_run(workdir):
        for path in _protected(workdir, _RESULTS + _STATE):
            path.unlink()
    elif overwrite or not any(ledger.lists(workdir / name) for name in (PROVENANCE, "report.html")):
        for path in _protected(workdir, _RESULTS):
            ledger.adopt(path)


def edited_results(workdir: Path) -> list[Path]:
    return _protected(workdir, _RESULTS)


def set_aside(workdir: Path) -> Path:
    """Moves the run to a folder in `earlier/`, which is a workdir too.

    Its checkpoints go last, and give that folder its name, so a move that was killed is finished by the next.
    """
    saved = checkpoints.saved_steps(workdir / "checkpoints")[0].stat().st_mtime
    folders = (
        workdir / "earlier" / time.strftime("%Y-%m-%d_%H-%M-%S", time.localtime(saved + i)) for i in count()
    )
    folder = next(each for each in folders if not (each / "checkpoints").exists())
    (folder / "pictures").mkdir(parents=True, exist_ok=True)
    for name in (LEDGER, f"pictures/{LEDGER}", PROVENANCE):
        if (workdir / name).exists():
            shutil.copyfile(workdir / name, folder / name)
    models = [name for name in ("best", CORRECTED) if _has_steps(workdir / name)]
    for name in (
        *_RESULTS,
        METRICS,
        EVALUATIONS,
        SEGMENTS,
        CORRECTION,
        "tensorboard",
        *models,
        "checkpoints",
    ):
        if (workdir / name).exists():
            (workdir / name).rename(folder / name)
    return folder


def _protected(workdir: Path, names: tuple[str, ...]) -> list[Path]:
    ledger = Ledger()
    return [workdir / name for name in names if ledger.protects(workdir / name)]


def _holds_a_run(workdir: Path) -> bool:
    if Ledger().lists(workdir / PROVENANCE) or _has_steps(workdir / "checkpoints"):
        return True
    config = workdir / "config.json"  # of a run that has not saved yet
    return (workdir / METRICS).is_file() and config.is_file() and b'"device_kind"' in config.read_bytes()


def _has_steps(folder: Path) -> bool:
    return any((step / "student").is_dir() for step in checkpoints.saved_steps(folder))
