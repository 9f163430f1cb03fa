"""Finds the names that a data set gives its classes, and matches them with the config's `classes`."""

import os
import re
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.finding.folder_names import meaning_of
from t2s_jax.datasets.finding.walking import is_picture
from t2s_jax.errors import UserError
from t2s_jax.formats import class_files
from t2s_jax.formats.annotations.forms import OF_MANY_IMAGES, form_of

BACKGROUND = re.compile(r"_*(background|bg|backdrop|other|none|背景)_*")
IGNORED = re.compile(r"_*ignored?_*")


def plain(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").replace("-", " ").split())


def background_in(names: Iterable[str]) -> int | None:
    found = [(is_vague(name), i) for i, name in enumerate(names) if BACKGROUND.fullmatch(name.casefold())]
    return min(found)[1] if found else None


def is_vague(name: str) -> bool:
    """It can mean the background, or a class that is drawn."""
    return plain(name) in ("other", "none")


def indices_by_name(names: Iterable[str], classes: Sequence[str], label_map: Sequence[Any]) -> dict[str, int]:
    """Of the names that `label_map` or `classes` has. Case, and `_` for a space, make no difference."""
    exact = {name: i for i, name in enumerate(classes)} | {k: i for k, i in label_map if isinstance(k, str)}
    loose = {plain(name): i for name, i in exact.items()}
    background = background_in(classes)
    found = {}
    for name in names:
        index = exact.get(name, loose.get(plain(name)))
        if index is None and ": " in name:  # a class that QuPath derives from one of ours
            index = loose.get(plain(name.partition(": ")[0]))
        if index is None and background_in([name]) is not None:
            index = background
        if index is not None or IGNORED.fullmatch(name.casefold()):
            found[name] = IGNORE if index is None else index
    return found


def as_classes(names: Sequence[str], needs_background: bool) -> tuple[str, ...]:
    """For `classes=auto`."""
    kept = {plain(name): name for name in reversed(names) if not IGNORED.fullmatch(name.casefold())}
    classes = tuple(name for name in dict.fromkeys(names) if name in kept.values())
    has_background = background_in(name for name in classes if not is_vague(name)) is not None
    return (
        ("background", *classes)
        if (needs_background or len(classes) == 1) and not has_background
        else classes
    )


def class_file_near(root: Path, files: Sequence[str]) -> str:
    """The nearest above `files`. Where the root is one split of a data set, it may lie above the root."""
    top = root.absolute()
    while meaning_of(top.name).split and meaning_of(top.name).certain:
        top = top.parent
    above = [
        folder for file in files for folder in Path(file).absolute().parents if folder.is_relative_to(top)
    ]
    for folder in sorted(dict.fromkeys(above), key=lambda path: -len(path.parts)):
        if found := _class_file_in(folder):
            return found
    return ""


def class_files_of(root: Path, labels: Sequence[str]) -> list[str]:
    """The nearest to each label, if they have several. LabelMe's export numbers each image's classes anew."""
    in_folder = cache(_class_file_in)

    @cache
    def nearest(folder: Path) -> str:
        return (in_folder(folder) or nearest(folder.parent)) if root.absolute() in folder.parents else ""

    found = [nearest(Path(label).absolute().parent) for label in labels]
    return found if len(set(found)) > 1 else []


def _class_file_in(folder: Path) -> str:
    """YOLO's YAML may have any name, so it counts only if it can be read."""
    names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    named = [folder / name for name in names if class_files.NAMES.fullmatch(name)]
    if named and _worth(best := max(named, key=_worth)):
        return str(best)
    others = (folder / name for name in names if name.lower().endswith((".yaml", ".yml")))
    return next((str(path) for path in others if _worth(path) > 1), "")


def _worth(class_file: Path) -> int:
    """A table with colours says more than one without. A file of such a name may be about something else."""
    if class_file.suffix.lower() == ".json" and form_of(str(class_file)) in OF_MANY_IMAGES:
        return 0
    try:
        entries = class_files.read_classes(class_file)
    except UserError:
        return 1  # if its names are needed, its error is shown
    return (
        0
        if not entries or any(is_picture(os.path.splitext(e.name)[1].lower()) for e in entries)
        else 2 + bool(entries[0].colour)
    )
