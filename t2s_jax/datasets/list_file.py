"""Choosing a subset of a data set by a text file of stems, or by patterns."""

import os
from collections import defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path

from t2s_jax.errors import abridge
from t2s_jax.formats.images import SUFFIXES
from t2s_jax.formats.text import composed, read_lines


def listed_names(list_file: str, names: Iterable[str], ending: str, problems: list[str]) -> list[str]:
    """The `names` that a list picks. A line may have folders, an image's `ending` or a suffix."""
    path = Path(list_file).expanduser()
    if "*" in list_file and not path.exists():
        return _matching(list_file.split(","), list(names), problems)
    by_stem = defaultdict(list)
    for name in names:
        by_stem[name.rpartition("/")[2]].append(name)
    chosen: set[str] = set()
    unknown: list[str] = []
    ambiguous: list[str] = []
    for line in read_lines(path):
        entry = line.replace("\\", "/")
        stem, suffix = os.path.splitext(entry)
        if entry.rpartition("/")[2] not in by_stem and suffix.lower() in SUFFIXES:
            entry = stem
        entry = entry.removesuffix(ending)
        candidates = by_stem.get(entry.rpartition("/")[2], [])
        matches = [name for name in candidates if f"/{entry}".endswith(f"/{name}")]
        matches = [max(matches, key=len)] if matches else [
            name for name in candidates if name.endswith(f"/{entry}")
        ]  # fmt: skip
        if len(matches) == 1:
            chosen.add(matches[0])
        else:
            (ambiguous if matches else unknown).append(line)
    if unknown:
        problems.append(f"{path} names images that are not there: {abridge(unknown)}. Correct it.")
    if ambiguous:
        problems.append(f"{path}: several images are called {abridge(ambiguous)}. Add the folder.")
    if not (chosen or unknown or ambiguous):
        problems.append(f"{path} is empty. Write one image's stem on each line.")
    return sorted(chosen)


def _matching(patterns: list[str], names: list[str], problems: list[str]) -> list[str]:
    chosen: set[str] = set()
    for pattern in map(str.strip, patterns):
        matches = [name for name in names if fnmatchcase(f"/{name}", f"*/{composed(pattern)}")]
        if not matches:
            problems.append(f"No image's stem fits the `list` pattern {pattern}. Correct it.")
        chosen.update(matches)
    return sorted(chosen)
