"""Matches the names in a data set's files with the config's `classes`."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from t2s_jax.constants import IGNORE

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
