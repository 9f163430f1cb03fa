"""Remembers what was found in each label file, for as long as the file is unchanged."""

import hashlib
import os
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t2s_jax.runtime.files import cache_folder, replacing
from t2s_jax.runtime.progress import warn

VERSION = 5
"""Raise it when the decoder would read a file differently."""


class Finding(NamedTuple):
    pixels: np.ndarray
    area: int
    notes: tuple[str, ...]


def signature(*paths: str, frame: object = 0) -> bytes:
    """Changes when any of the files does, or when they are other files."""
    states = [(path, os.stat(path)) for path in paths]
    facts = [(os.path.abspath(p), s.st_size, s.st_mtime_ns, s.st_ctime_ns) for p, s in states]
    return hashlib.blake2b(ascii([facts, frame] if frame else facts).encode(), digest_size=16).digest()


def cache_path(*identity: object) -> Path:
    digest = hashlib.blake2b(ascii((VERSION, identity)).encode(), digest_size=12).hexdigest()
    return cache_folder() / "labels" / f"{digest}.npz"


def load(path: Path) -> dict[bytes, Finding]:
    try:
        with np.load(path) as stored:
            notes = [tuple(filter(None, text.split("\n"))) for text in stored["texts"].tolist()]
            columns = (stored[name] for name in ("signatures", "pixels", "areas", "notes"))
            return {
                key.tobytes(): Finding(pixels, int(area), notes[note])
                for key, pixels, area, note in zip(*columns, strict=True)
            }
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return {}  # absent or damaged: the labels are read again


def save(path: Path, findings: dict[bytes, Finding]) -> None:
    numbers = {notes: i for i, notes in enumerate({each.notes for each in findings.values()})}
    try:
        with replacing(path) as scratch:
            np.savez(
                scratch,
                signatures=np.frombuffer(b"".join(findings), np.uint8).reshape(-1, 16),
                pixels=np.array([each.pixels for each in findings.values()], np.int32),
                areas=[each.area for each in findings.values()],
                notes=[numbers[each.notes] for each in findings.values()],
                texts=["\n".join(notes) for notes in numbers],
            )
    except OSError as error:
        warn(f"Cannot keep label statistics. {error} Or set T2S_CACHE_DIR to a writable folder.")
