"""Which of a workdir's files are its run's, and where a run goes when a new one takes its place."""

import shutil
import time
from itertools import count
from pathlib import Path

from t2s_jax.errors import UserError
from t2s_jax.runtime.ledger import LEDGER, Ledger, kept_message
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.migrate import has_unlisted_run, predates_ledgers

_PICTURES = ("training.png", "val.png", "worst.png", "target.png", "corrected.png", "report.json")


def require_room(workdir: Workdir, overwrite: bool) -> None:
    """A folder that holds no run yet must have no other files under a run's names."""
    if (
        not overwrite
        and not _holds_a_run(workdir)
        and (others := _protected(_results(workdir) + _state(workdir)))
    ):
        raise UserError(f"{workdir} cannot be the workdir. {kept_message(others)}")


def claim(workdir: Workdir, overwrite: bool) -> None:
    """Makes the files the run's own. Call it after `require_room`."""
    if not _holds_a_run(workdir):
        for path in _protected(_results(workdir) + _state(workdir)):
            path.unlink()
    elif overwrite or predates_ledgers(workdir):
        for path in edited_results(workdir):
            Ledger().adopt(path)


def edited_results(workdir: Workdir) -> list[Path]:
    return _protected(_results(workdir))


def set_aside(workdir: Workdir) -> Path:
    """Moves the run to a folder in `earlier/`, which is a workdir too.

    Its checkpoints go last, and give that folder its name, so a move that was killed is finished by the next.
    """
    saved = workdir.steps()[0].stat().st_mtime
    names = (time.strftime("%Y-%m-%d_%H-%M-%S", time.localtime(saved + i)) for i in count())
    aside = next(each for name in names if not (each := Workdir(workdir.earlier / name)).checkpoints.exists())
    aside.pictures.mkdir(parents=True, exist_ok=True)
    for path in filter(Path.exists, (workdir.path / LEDGER, workdir.pictures / LEDGER, workdir.provenance)):
        shutil.copyfile(path, aside.path / path.relative_to(workdir.path))
    logs = [
        workdir.metrics,
        workdir.evaluations,
        workdir.segments,
        workdir.correction,
        workdir.tensorboard,
        workdir.tracker_id,
    ]
    models = filter(_has_steps, (workdir.best, workdir.corrected))
    for path in filter(Path.exists, (*_results(workdir), *logs, *models, workdir.checkpoints)):
        path.rename(aside.path / path.relative_to(workdir.path))
    return aside.path


def _results(workdir: Workdir) -> list[Path]:
    pictures = [workdir.pictures / name for name in _PICTURES]
    return [
        workdir.config,
        workdir.choices,
        workdir.scores,
        workdir.verdict,
        workdir.distillation,
        workdir.report,
        *pictures,
    ]


def _state(workdir: Workdir) -> list[Path]:
    """A run reads these back and carries them on."""
    return [workdir.provenance, workdir.metrics, workdir.evaluations, workdir.segments]


def _protected(paths: list[Path]) -> list[Path]:
    return list(filter(Ledger().protects, paths))


def _holds_a_run(workdir: Workdir) -> bool:
    return Ledger().lists(workdir.provenance) or _has_steps(workdir.checkpoints) or has_unlisted_run(workdir)


def _has_steps(folder: Path) -> bool:
    return any((step / "student").is_dir() for step in checkpoints.saved_steps(folder))
