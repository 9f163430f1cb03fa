"""Lists the files below a folder."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from t2s_jax.errors import UserError
from t2s_jax.formats.images.decoding import SUFFIXES
from t2s_jax.formats.text import composed

LITTER_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")
UNDECODABLE = frozenset({".heic", ".heif", ".dng", ".exr"})
MOST_DEPTH = 64


class Found(NamedTuple):
    folders: tuple[str, ...]
    """Below the root."""
    stem: str
    path: str


def suffix_of(file: Found) -> str:
    return os.path.splitext(file.path)[1].lower()


def is_picture(suffix: str) -> bool:
    return suffix in SUFFIXES or suffix in UNDECODABLE


def walk_images(root: Path) -> Iterator[Found]:
    return walk_files(root, is_picture)


def walk_files(root: Path, wanted: Callable[[str], bool] = lambda suffix: True) -> Iterator[Found]:
    """Through links, without hidden files and other systems' litter."""

    def walk(folder: str, folders: tuple[str, ...], above: frozenset[str]) -> Iterator[Found]:
        real = os.path.realpath(folder)
        if real in above:
            return
        if len(folders) > MOST_DEPTH:
            raise UserError(f"{root} has folders more than {MOST_DEPTH} deep. Give the data's own folder.")
        with os.scandir(folder) as entries:
            for entry in entries:
                if entry.name.startswith(".") or entry.name in LITTER_FOLDERS:
                    continue
                stem, suffix = os.path.splitext(composed(entry.name))
                if entry.is_dir():
                    if entry.name != "lost+found":
                        yield from walk(entry.path, (*folders, stem + suffix), above | {real})
                elif wanted(suffix.lower()):
                    yield Found(folders, stem, entry.path)

    return walk(str(root), (), frozenset())
