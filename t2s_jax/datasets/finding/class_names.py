"""Finds the names that a data set gives its classes, and matches them with the config's `classes`."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.finding.folder_names import meaning_of
from t2s_jax.datasets.finding.walking import is_picture
from t2s_jax.errors import UserError
from t2s_jax.formats import class_files

BACKGROUND = re.compile(r"_*(background|bg|backdrop|other|none|背景)_*")
IGNORED = re.compile(r"_*ignored?_*")


def plain(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").replace("-", " ").split())


def background_in(names: Iterable[str]) -> int | None:
    found = [i for i, name in enumerate(names) if BACKGROUND.fullmatch(name.casefold())]
    return found[0] if found else None


def indices_by_name(names: Iterable[str], classes: Sequence[str], label_map: Sequence[Any]) -> dict[str, int]:
    """Of the names that `label_map` or `classes` has. Case, and `_` for a space, make no difference."""
    exact = {name: i for i, name in enumerate(classes)} | {k: i for k, i in label_map if isinstance(k, str)}
    loose, background, found = {plain(name): i for name, i in exact.items()}, background_in(classes), {}
    for name in names:
        index = exact.get(name, loose.get(plain(name)))
        if index is None and background_in([name]) is not None:
            index = background
        if index is not None or IGNORED.fullmatch(name.casefold()):
            found[name] = IGNORE if index is None else index
    return found


def as_classes(names: Sequence[str], needs_background: bool) -> tuple[str, ...]:
    """For `classes=auto`."""
    kept = {plain(name): name for name in reversed(names) if not IGNORED.fullmatch(name.casefold())}
    classes = tuple(name for name in dict.fromkeys(names) if name in kept.values())
    lacking = (needs_background or len(classes) == 1) and background_in(classes) is None
    return ("background",) * lacking + classes


def class_file_near(root: Path, files: Sequence[str]) -> str:
    """The nearest above `files`. Where the root is one split of a data set, it may lie above the root."""
    top = root.absolute()
    while meaning_of(top.name).split and meaning_of(top.name).certain:
        top = top.parent
    above = [
        folder for file in files for folder in Path(file).absolute().parents if folder.is_relative_to(top)
    ]
    for folder in sorted(dict.fromkeys(above), key=lambda path: -len(path.parts)):
        named = sorted(folder / name for name in os.listdir(folder) if class_files.NAMES.fullmatch(name))
        if named and _worth(best := max(named, key=_worth)):
            return str(best)
    return ""


def _worth(class_file: Path) -> int:
    """A table with colours says more than one without. A file of such a name may be about something else."""
    try:
        entries = class_files.read_classes(class_file)
    except UserError:
        return 1  # if its names are needed, its error is shown
    return (
        0
        if not entries or any(is_picture(os.path.splitext(e.name)[1].lower()) for e in entries)
        else 2 + bool(entries[0].colour)
    )
