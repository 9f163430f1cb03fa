"""Writing files so that a crash never leaves half of one."""

import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from t2s_jax.errors import UserError, WriteError
from t2s_jax.runtime import buckets
from t2s_jax.runtime.scratch import scratch_beside


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which takes the place of `path` if the block succeeds."""
    if buckets.in_bucket(path):
        with tempfile.TemporaryDirectory() as folder:
            yield (local := Path(folder, path.name))
            with buckets.reaching(path):
                buckets.copy(local, buckets.located(path))
        return
    with writing(path):
        if path.exists() and not path.is_file():  # such as /dev/stdout, which must not be renamed over
            yield path
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = scratch_beside(path)
        try:
            yield scratch
            os.replace(scratch, path)
        finally:
            scratch.unlink(missing_ok=True)


@contextmanager
def writing(path: Path | str) -> Iterator[None]:
    """The system's error for a full disk names no file."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(
            f"Cannot write {path}: {error.strerror or error}. If the disk is full, free some space."
        ) from error


def write_text(path: Path, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_json(path: Path, content: object) -> None:
    write_text(path, json_text(content))


def digest_of_file(path: Path | str) -> str:
    with buckets.located(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def json_text(content: object) -> str:
    return json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def require_file_path(path: Path | None) -> None:
    """Finds out before the work, and not after it, that its result could not be written."""
    if path is not None and (path.is_dir() or not (path.exists() or writable(path.parent))):
        raise UserError(
            f"Cannot write the file {path}. Name a file in a folder with room that you may write to."
        )


def require_folder(path: Path, flag: str) -> None:
    if not writable(path):
        raise UserError(f"Cannot write in {path}. Give a folder with room that you may write to as {flag}.")


def writable(folder: Path) -> bool:
    if buckets.in_bucket(folder):
        with buckets.reaching(folder):
            buckets.located(folder).mkdir(parents=True, exist_ok=True)
            (probe := buckets.located(folder) / f".{uuid.uuid4().hex}").write_bytes(b"")
            probe.unlink()
        return True
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):  # its permissions do not tell of a read-only disk
            return True
    except OSError:
        return False


def cache_folder() -> Path:
    """Where label statistics and compiled programs are kept. It is safe to delete."""
    if chosen := os.environ.get("T2S_CACHE_DIR"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "t2s-jax"
