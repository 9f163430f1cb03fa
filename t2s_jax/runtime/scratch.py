"""Scratch files are named for their process, so that those which a kill has left can be told and removed."""

import os
import re
import socket
import time
import uuid
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

_HOST = f"{zlib.crc32(os.fsencode(socket.gethostname())):08x}"
_NAME = re.compile(r"\.t2s-scratch-(\w{8})-(\d+)-")
_SECONDS_UNTIL_STALE = 24 * 3600
"""Another host's processes cannot be asked after, and a process's number may have been given out again."""


def scratch_beside(path: Path) -> Path:
    """A new name with the same suffix, since libraries choose a format by it."""
    _remove_leftovers_once(path.parent.absolute())
    return path.with_name(f".t2s-scratch-{_HOST}-{os.getpid()}-{uuid.uuid4().hex[:12]}{path.suffix}")


def remove_leftovers(folder: Path) -> None:
    for path in folder.glob(".t2s-scratch-*"):
        with suppress(OSError):  # its process has just finished it, or it is another user's
            if _is_abandoned(path):
                path.unlink()


_remove_leftovers_once = cache(remove_leftovers)


def _is_abandoned(path: Path) -> bool:
    if time.time() - path.stat().st_mtime > _SECONDS_UNTIL_STALE:
        return True
    owner = _NAME.match(path.name)
    if owner is None or owner[1] != _HOST:
        return False
    try:
        os.kill(int(owner[2]), 0)
    except ProcessLookupError:
        return True
    return False
