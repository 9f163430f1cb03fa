"""The files that the keys `images` and `labels` name: a folder, one file, or a pattern."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from t2s_jax.datasets.finding.walking import Found, walk_files
from t2s_jax.errors import UserError
from t2s_jax.formats.text import composed


def named_files(given: str, key: str, root: Path, files: Sequence[Found]) -> list[Found]:
    """A pattern's files have its `{id}` as their stem. It may match below a split's folder too."""
    given = composed(os.path.expanduser(given)).replace("\\", "/")
    find = _matching if "{id}" in given or "*" in given else _within
    if not (found := find(given, root, files)):
        raise UserError(
            f"`{key}` is {given}, but no file in {root} fits that. Give a folder, an annotation file, or a "
            "pattern such as masks/{id}_mask.png."
        )
    return found


def _within(given: str, root: Path, files: Sequence[Found]) -> list[Found]:
    path = root / given
    if not path.exists():
        parts = "/".join(Path(given).parts)
        if below := [file for file in files if f"/{parts}/" in f"/{'/'.join(file.folders)}/"]:
            return below
        path = Path(given)
    inside = Path(os.path.relpath(path if path.is_dir() else path.parent, root)).parts
    above = () if ".." in inside else inside
    if path.is_dir():
        return [file._replace(folders=(*above, *file.folders)) for file in walk_files(path)]
    return [Found(above, path.stem, str(path))] if path.exists() else []


def _matching(pattern: str, root: Path, files: Sequence[Found]) -> list[Found]:
    fixed = re.split(r"\{id\}|\*", pattern)[0].rpartition("/")[0]
    if pattern.startswith(("/", "..")):
        files = list(walk_files(root / fixed)) if (root / fixed).is_dir() else []
        pattern = pattern[len(fixed) + 1 :]
    pieces = [re.escape(each).replace(r"\*", "[^/]*") for each in pattern.removeprefix("./").split("{id}")]
    if len(pieces) > 1:  # the id takes in sub-folders, if nothing is before it in the file's name
        nested = pieces[0].endswith("/") and len(pieces) == 2 and "/" not in pieces[1]
        pieces = [pieces[0], f"(?P<id>{'.' if nested else '[^/]'}+)", "(?P=id)".join(pieces[1:])]
    expression = re.compile(f"(?:^|/){''.join(pieces)}$", re.IGNORECASE)
    found = []
    for file in files:
        if match := expression.search("/".join((*file.folders, composed(os.path.basename(file.path))))):
            stem = (match.groupdict().get("id") or file.stem).rpartition("/")[2]
            found.append(Found(tuple(name for name in file.folders if name != stem), stem, file.path))
    return found
