"""A workdir in a bucket. The run works on a local copy, and sends whole files as it goes.

The bucket has an ordinary workdir's layout. A checkpoint counts only once its `meta` is there, which is
sent last and removed first.
"""

import hashlib
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import jax

from t2s_jax.errors import UserError
from t2s_jax.runtime import buckets
from t2s_jax.runtime.devices import is_lead
from t2s_jax.runtime.files import cache_folder
from t2s_jax.runtime.ledger import LEDGER
from t2s_jax.runtime.locks import locked
from t2s_jax.workdir.folder import Workdir

META = "meta/metadata"
OWNER = ".owner"
_NAMES = Workdir(Path())
_STEP_FOLDERS = tuple(each.name for each in _NAMES.model_folders)


@contextmanager
def opened_workdir(workdir: Path) -> Iterator[tuple[Workdir, Callable[[], None]]]:
    """Gives a local folder that is this run's alone, and a function that makes its content last."""
    if not buckets.in_bucket(workdir):
        with locked(workdir) if is_lead() else nullcontext():
            yield Workdir(workdir), lambda: None
        return
    name = buckets.url_of(workdir) or str(workdir.resolve())
    home = (
        cache_folder()
        / "workdirs"
        / f"{hashlib.sha256(name.encode()).hexdigest()[:12]}-{jax.process_index()}"
    )
    local = home / workdir.name
    try:
        with locked(home):
            shutil.rmtree(local, ignore_errors=True)
            mirror = _Mirror(workdir, local)
            try:
                yield Workdir(local), mirror.send
            except BaseException:
                with suppress(UserError):  # the last lines of the log
                    mirror.send()
                raise
            else:
                mirror.send()
            finally:
                shutil.rmtree(local, ignore_errors=True)
    except UserError as error:
        raise UserError(str(error).replace(str(local), name).replace(str(home), name)) from error


@contextmanager
def fetched(checkpoint: Path) -> Iterator[Path]:
    """What `--checkpoint` names, on this machine: a file, a step, or a workdir's newest steps."""
    if not buckets.url_of(checkpoint):
        yield checkpoint
        return
    with tempfile.TemporaryDirectory() as folder:
        local = Path(folder, checkpoint.name)
        name = buckets.name_of(checkpoint)
        with buckets.reaching(name):
            _fetch(buckets.located(name), local)
        try:
            yield local
        except UserError as error:
            raise UserError(str(error).replace(str(local), name)) from error


def _fetch(remote: Any, local: Path) -> None:
    if not remote.exists():
        return
    if not remote.is_dir():
        buckets.copy(remote, local)
    elif (remote / META).exists():
        buckets.copy_folder(remote, local, META)
    else:
        local.mkdir()
        for name in (_NAMES.verdict.name, _NAMES.provenance.name, _NAMES.config.name):
            if (remote / name).exists():
                buckets.copy(remote / name, local / name)
        steps = [
            step
            for step in _whole_steps(remote / _NAMES.checkpoints.name) or _whole_steps(remote)
            if step.name.isdecimal()
        ]
        steps.sort(key=lambda step: int(step.name))
        for step in steps[:1] if Workdir(local).keeps_start() else steps[-2:]:
            buckets.copy_folder(step, Workdir(local).checkpoints / step.name, META)
        for step in _whole_steps(remote / _NAMES.corrected.name):
            buckets.copy_folder(step, Workdir(local).corrected / step.name, META)


def _whole_steps(folder: Any) -> list[Any]:
    return [step for step in buckets.children(folder) if step.is_dir() and (step / META).exists()]


class _Mirror:
    def __init__(self, workdir: Path, local: Path) -> None:
        self._remote = buckets.located(workdir)
        self._local = local
        self._token = uuid.uuid4().hex
        local.mkdir(parents=True)
        with buckets.reaching(self._remote):
            if buckets.url_of(workdir) and (workdir / "checkpoints").is_dir() and not self._remote.exists():
                raise UserError(
                    f"The run is in the local folder {workdir.absolute()}, and not in {self._remote}. Copy "
                    "it there, or give that folder as --workdir."
                )
            if is_lead():
                self._remote.mkdir(parents=True, exist_ok=True)
                (self._remote / OWNER).write_text(self._token)
            for remote, here in ((self._remote, local), (self._remote / "pictures", local / "pictures")):
                for file in buckets.children(remote):
                    if _is_mirrored(file.name) and not file.is_dir():
                        buckets.copy(file, here / file.name)
            for folder in _STEP_FOLDERS:
                for step in (each for each in _whole_steps(self._remote / folder) if each.name.isdecimal()):
                    buckets.copy_folder(step, local / folder / step.name, META)
        self._sent = self._state()

    def send(self) -> None:
        """Logs go first, since a resume cuts them back to its checkpoint. Removals go last."""
        if not is_lead():
            return
        state = self._state()
        with buckets.reaching(self._remote):
            if (self._remote / OWNER).read_text() != self._token:
                raise UserError(f"Another process has taken over {self._remote}, so this one stops.")
            changed = [name for name in state if state[name] != self._sent.get(name)]
            for name in sorted(
                changed,
                key=lambda name: (not name.endswith(LEDGER), name != _NAMES.metrics.name, not _is_step(name)),
            ):
                if _is_step(name):
                    buckets.remove_folder(self._remote / name, META)
                    buckets.copy_folder(self._local / name, self._remote / name, META)
                else:
                    buckets.copy(self._local / name, self._remote / name)
            for name in self._sent.keys() - state.keys():
                if _is_step(name):
                    buckets.remove_folder(self._remote / name, META)
                else:
                    (self._remote / name).unlink()
            for folder in {name.split("/")[0] for name in changed if _is_step(name)}:
                for step in buckets.children(self._remote / folder):
                    if step.name.isdecimal() and not (step / META).exists():  # left by a kill
                        buckets.remove_folder(step, META)
        self._sent = state

    def _state(self) -> dict[str, tuple[int, int]]:
        """Each file's, and each checkpoint's, size and time."""
        files = {
            path.relative_to(self._local).as_posix(): path
            for path in self._local.rglob("*")
            if path.is_file()
        }
        marks = {
            name.removesuffix(f"/{META}"): path.stat()
            for name, path in files.items()
            if _is_mirrored(path.name) and (not _is_step(name) or (name.endswith(META) and "tmp" not in name))
        }
        return {name: (each.st_size, each.st_mtime_ns) for name, each in marks.items()}


def _is_mirrored(name: str) -> bool:
    return name == LEDGER or not name.startswith(".")


def _is_step(name: str) -> bool:
    return name.split("/")[0] in _STEP_FOLDERS
