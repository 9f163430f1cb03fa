"""Paths in a bucket, where a file can only be written whole: no append, lock or rename."""

import logging
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from ssl import SSLError
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from t2s_jax.errors import UserError
from t2s_jax.packages import MissingPackage

MOUNTS = Path("/proc/mounts")
_SECONDS_FOR_AN_ANSWER = 8


def url_of(path: object) -> str | None:
    """`pathlib` turns gs://a into gs:/a, which stands for the same."""
    found = re.match(r"([A-Za-z][A-Za-z0-9+]+):/+(.*)", str(path))
    if found and found[1] != "gs":
        raise UserError(f"Cannot use {found[1]}://{found[2]}. A path must be local, or start with gs://.")
    return f"gs://{found[2]}" if found else None


def name_of(path: object) -> str:
    return url_of(path) or str(path)


def in_bucket(path: Path | str) -> bool:
    """By its URL, or below a gcsfuse mount."""
    if url_of(path):
        return True
    rows = (
        [line.split() for line in MOUNTS.read_text(errors="replace").splitlines()] if MOUNTS.exists() else []
    )
    points = (row[1].replace("\\040", " ") for row in rows if len(row) > 2 and "gcsfuse" in row[2])
    return any(Path(path).resolve().is_relative_to(point) for point in points)


def located(path: Path | str) -> Any:
    """A path that can be read, wherever it is."""
    if (url := url_of(path)) is None:
        return Path(path)
    import fsspec
    from etils import epath

    try:
        client = fsspec.get_filesystem_class("gcs")
    except ImportError:
        raise MissingPackage(url, "gcsfs") from None
    if client.__module__.startswith("gcsfs") and (reason := _why_unreachable()):
        raise UserError(f"Cannot use {url}: {reason}. Check this machine's network, or give a local folder.")
    # Where TensorFlow is installed, epath would take that in fsspec's place. It remembers its first choice.
    os.environ["EPATH_USE_TF"] = "0"
    epath.gpath._is_tf_installed.cache_clear()
    return epath.Path(url)


@cache
def _why_unreachable() -> str:
    """gcsfs would try again for minutes, and log a traceback each time."""
    logging.getLogger("gcsfs").setLevel(logging.CRITICAL)
    server = os.environ.get("STORAGE_EMULATOR_HOST", "https://storage.googleapis.com")
    request = Request(server if "://" in server else f"http://{server}", method="HEAD")
    try:
        urlopen(request, timeout=_SECONDS_FOR_AN_ANSWER).close()
    except HTTPError:
        return ""  # it has answered
    except OSError as error:
        reason = getattr(error, "reason", error)
        # gcsfs may know certificates that Python does not.
        return "" if isinstance(reason, SSLError) else f"{server} does not answer ({reason})"
    return ""


@contextmanager
def reaching(path: object) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except Exception as error:  # gcsfs and Google's libraries have errors of their own
        reason = (str(error).strip() or repr(error)).splitlines()[0][:300]
        raise UserError(
            f"Cannot use {name_of(path)}: {reason}. Check the bucket's name, and this machine's right to it."
        ) from error


def copy(source: Any, destination: Any) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    with source.open("rb") as original, destination.open("wb") as duplicate:
        shutil.copyfileobj(original, duplicate, 2**24)


def children(folder: Any) -> list[Any]:
    return sorted(folder.iterdir()) if folder.exists() else []


def copy_folder(source: Any, destination: Any, last: str) -> None:
    """The file `last`, a path within the folder, shows that the copy is whole."""

    def names(folder: Any) -> Iterator[str]:
        for child in children(folder):
            yield from (f"{child.name}/{name}" for name in names(child)) if child.is_dir() else [child.name]

    for name in sorted(names(source), key=lambda name: name == last):
        copy(source / name, destination / name)


def remove_folder(folder: Any, first: str) -> None:
    """Without the file `first`, what a kill leaves counts as absent."""
    if (folder / first).exists():
        (folder / first).unlink()
    if folder.exists():
        folder.rmtree() if hasattr(folder, "rmtree") else shutil.rmtree(folder)
