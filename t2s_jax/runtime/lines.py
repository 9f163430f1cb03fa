"""JSON-lines files, which are appended to and which a kill may leave with a torn last line."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from t2s_jax.runtime import buckets
from t2s_jax.runtime.files import replacing, write_text, writing


def read_lines(path: Path) -> list[Any]:
    """The file's values, without the lines that are no JSON. A file that is absent has none."""
    values = []
    for line in _content(path).splitlines():
        try:
            values.append(json.loads(line))
        except ValueError:
            continue
    return values


def write_lines(path: Path, values: Iterable[Any]) -> None:
    write_text(path, "".join(json.dumps(value) + "\n" for value in values))


def append_line(path: Path, value: Any, durable: bool = False) -> None:
    """Starts a new line after a torn one. If `durable`, it returns once the line is on the disk."""
    line = json.dumps(value, allow_nan=False).encode() + b"\n"
    if buckets.in_bucket(path):  # a bucket cannot append
        with replacing(path) as scratch:
            scratch.write_bytes(b"\n".join([*_content(path).splitlines(), line]))
        return
    with writing(path), path.open("a+b") as file:
        size = file.tell()
        is_torn = size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n"
        file.write(b"\n" + line if is_torn else line)
        if durable:
            file.flush()
            os.fsync(file.fileno())
        if durable and not size:
            _sync_folder(path.parent)


def _content(path: Path) -> bytes:
    file = buckets.located(path)
    return file.read_bytes() if file.exists() else b""


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
