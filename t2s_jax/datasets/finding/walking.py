"""Lists the files below a folder."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from t2s_jax.errors import UserError
from t2s_jax.formats.images.decoding import SUFFIXES
from t2s_jax.formats.images.file_names import further_channels, stem_and_suffix
from t2s_jax.formats.text import composed

LITTER_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")
UNDECODABLE = frozenset({".dng", ".exr"})
MOST_DEPTH = 64
_OF_CELLPOSE = re.compile(r"(.+?)(?:_cp)?_(?:flows|outlines|dP|output)")


class Found(NamedTuple):
    folders: tuple[str, ...]
    """Below the root."""
    stem: str
    path: str


def suffix_of(file: Found) -> str:
    return stem_and_suffix(file.path)[1].lower()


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
                stem, suffix = stem_and_suffix(composed(entry.name))
                if entry.is_dir():
                    if entry.name != "lost+found":
                        yield from walk(entry.path, (*folders, stem + suffix), above | {real})
                elif wanted(suffix.lower()):
                    yield Found(folders, stem, entry.path)

    return iter(_without_parts_of_others(list(walk(str(root), (), frozenset()))))


def _without_parts_of_others(files: list[Found]) -> list[Found]:
    """Without nnU-Net's further channels, and what Cellpose leaves beside an image's masks."""
    channels = {path for file in files for path in further_channels(file.path)}
    stems = {(file.folders, file.stem) for file in files}

    def is_left_by_cellpose(file: Found) -> bool:
        found = _OF_CELLPOSE.fullmatch(file.stem)
        return bool(found and {(file.folders, found[1] + each) for each in ("_masks", "_cp_masks")} & stems)

    return [file for file in files if file.path not in channels and not is_left_by_cellpose(file)]
