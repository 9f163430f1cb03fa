"""Gives a folder to one process at a time. The system frees a lock when its process ends, however it ends."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from t2s_jax.errors import UserError
from t2s_jax.runtime.files import require_folder
from t2s_jax.runtime.progress import say


@contextmanager
def locked(workdir: Path) -> Iterator[None]:
    """Refuses a workdir that another process holds."""
    require_folder(workdir, "--workdir")
    try:
        held = FileLock(workdir / ".lock").acquire(blocking=False)
    except Timeout:
        raise UserError(
            f"{workdir} is in use by another process. Stop that, or choose another --workdir."
        ) from None
    with held:
        yield


@contextmanager
def taking_turns(folder: Path) -> Iterator[None]:
    """Waits until no other process writes its results into `folder`."""
    lock = FileLock(folder / ".t2s-lock")
    try:
        held = lock.acquire(blocking=False)
    except Timeout:
        say(f"Waiting for another process that writes into {folder}.")
        held = lock.acquire()
    with held:
        yield
