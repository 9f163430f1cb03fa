"""A record of the results that were written in a folder, so that no other file is ever replaced."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import zip_longest
from pathlib import Path

from t2s_jax.errors import UserError, abridge
from t2s_jax.runtime import buckets, files
from t2s_jax.runtime.lines import append_line, read_lines
from t2s_jax.runtime.progress import warn

LEDGER = ".t2s-written"
"""Beside the results. Each line is a JSON pair: a file's name, and the SHA-256 of what was written to it."""


class Ledger:
    """It reads each folder's record once, so it serves one command."""

    def __init__(self, overwrite: bool = False, warns: bool = True) -> None:
        """Unless it `warns` of each file that it keeps, its user names them."""
        self._overwrite = overwrite
        self._warns = warns
        self._lock = threading.Lock()
        self._folders: dict[Path, dict[str, set[str]]] = {}
        self.kept: list[Path] = []
        """The files that were left as they are, though there was a result for them."""

    def lists(self, path: Path) -> bool:
        """Whether a result was ever written there."""
        return path.name in self._digests_in(path.parent)

    def wrote(self, path: Path) -> bool:
        """Whether the file is a result that nobody has edited."""
        digests = self._digests_in(path.parent).get(path.name, ())
        return bool(digests) and buckets.located(path).is_file() and files.digest_of_file(path) in digests

    def protects(self, path: Path) -> bool:
        """An empty file, as `mktemp` leaves, or one of zeros, as a crash does, holds nothing to lose."""
        if self._overwrite or not buckets.located(path).is_file():
            return False
        return not self.wrote(path) and any(map(any, _blocks(path)))

    def listed_in(self, folder: Path) -> list[Path]:
        return [folder / name for name in self._digests_in(folder)]

    def require_replaceable(self, paths: Iterable[Path | None]) -> None:
        """Call it before the work that makes these files."""
        paths = list(paths)
        for path in paths:
            files.require_file_path(path)
        if kept := [path for path in paths if path is not None and self.protects(path)]:
            raise UserError(kept_message(kept))

    def adopt(self, path: Path) -> None:
        """Takes the file, as it is, for a result."""
        self._record(path, files.digest_of_file(path))

    @contextmanager
    def replacing(self, path: Path) -> Iterator[Path]:
        """As `files.replacing`. If the file is protected, the result is dropped and the file is `kept`."""
        with suppress(_Dropped), files.replacing(path) as scratch:
            yield scratch
            if scratch == path:  # such as /dev/stdout
                return
            digest = files.digest_of_file(scratch)
            if self.protects(path) and not _begins_with(scratch, path):
                self._keep(path)
                raise _Dropped
            self._record(path, digest)  # first, so that a kill leaves no result unrecorded

    def write_text(self, path: Path, text: str) -> None:
        with self.replacing(path) as scratch:
            scratch.write_text(text, encoding="utf-8", errors="backslashreplace")

    def write_json(self, path: Path, content: object) -> None:
        self.write_text(path, files.json_text(content))

    def _keep(self, path: Path) -> None:
        self.kept.append(path)
        if self._warns:
            warn(kept_message([path]))

    def _digests_in(self, folder: Path) -> dict[str, set[str]]:
        with self._lock:
            if folder not in self._folders:
                digests = self._folders[folder] = {}
                for line in read_lines(folder / LEDGER):
                    with suppress(ValueError, TypeError):  # a line that is not ours
                        name, digest = line
                        digests.setdefault(name, set()).add(digest)
            return self._folders[folder]

    def _record(self, path: Path, digest: str) -> None:
        digests = self._digests_in(path.parent)
        with self._lock:
            if digest in digests.get(path.name, ()):
                return
            append_line(path.with_name(LEDGER), [path.name, digest])
            digests.setdefault(path.name, set()).add(digest)


def kept_message(paths: Iterable[Path]) -> str:
    names = sorted(map(buckets.name_of, set(paths)))
    count = "this file, which is" if len(names) == 1 else f"these {len(names)} files, each of which is"
    return (
        f"Kept {count} not an earlier result of t2s, or has been edited since: {abridge(names, 20)}. "
        "Move what you want to keep, write somewhere else, or pass --overwrite."
    )


class _Dropped(Exception):
    """Ends `files.replacing` without replacing."""


def _blocks(path: Path) -> Iterator[bytes]:
    with buckets.located(path).open("rb") as file:
        while block := file.read(2**20):
            yield block


def _begins_with(result: Path, other: Path) -> bool:
    """Whether `other` is the same result, whole or cut short."""
    pairs = zip_longest(_blocks(result), _blocks(other), fillvalue=b"")
    return all(block.startswith(part) for block, part in pairs)
