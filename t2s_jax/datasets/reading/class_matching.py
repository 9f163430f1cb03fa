"""Matches the classes that a data set's class file names with the config's `classes`."""

import re
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.finding.class_names import background_in, indices_by_name, plain
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats.class_files import read_classes
from t2s_jax.formats.masks.label_table import LabelTable

_MADE_UP = re.compile(r"object|class \d+|#[0-9a-f]{6}")


def table_by_class_file(
    table: LabelTable,
    classes: Sequence[str],
    label_map: Sequence[Any],
    path: Path,
    held: Collection[object],
    warnings: list[str],
) -> LabelTable:
    """`table` itself if the file changes nothing. `held` are values that the masks hold."""
    try:
        entries = read_classes(path, held)
    except UserError as error:
        raise UserError(f"{error} To read the masks without it, move it away or set label_map.") from error
    index_of = _indices([each.name for each in entries], classes, label_map, path)
    if index_of is None:
        return table
    if dropped := [each.name for each in entries if each.name not in index_of]:
        warnings.append(f"{abridge(dropped)} in {path} are not among `classes`, and are ignored.")
    ids = {each.value: index_of.get(each.name, IGNORE) for each in entries}
    colours = {each.colour: index_of.get(each.name, IGNORE) for each in entries if each.colour}
    if (background := background_in(classes)) is not None and background not in ids.values():
        # A list of the objects alone counts them from 1.
        ids = {0: background} | {value + (0 in ids): index for value, index in ids.items()}
        colours = {(0, 0, 0): background} | colours
    if not colours and all(table.ids.get(value) == index for value, index in ids.items()):
        return table
    ignored = dict.fromkeys(table.listed, IGNORE)
    ids = {IGNORE: IGNORE} | ids | {key: IGNORE for key in ignored if isinstance(key, int)}
    colours |= {key: IGNORE for key in ignored if not isinstance(key, int)}
    return LabelTable(len(classes), ids, colours, listed=table.listed)


def _indices(
    names: Sequence[str], classes: Sequence[str], label_map: Sequence[Any], path: Path
) -> dict[str, int] | None:
    """By name. None if `classes` were made up from the masks' values, of which the file says nothing."""
    index_of = indices_by_name(names, classes, label_map)
    background = background_in(classes)
    unknown = [name for name in names if name not in index_of]
    lacking = [name for i, name in enumerate(classes) if i not in {*index_of.values(), background}]
    matched = set(index_of.values()) - {background, IGNORE}
    if not lacking or (matched and not unknown):
        return index_of
    if all(map(_MADE_UP.fullmatch, lacking)):
        is_the_object = len(unknown) == len(lacking) == 1
        return index_of | {unknown[0]: classes.index(lacking[0])} if is_the_object else None
    cure = tuple(
        (name, classes.index(_likeliest(name, place, lacking))) for place, name in enumerate(unknown)
    )
    raise UserError(
        f"{path} names {abridge(unknown or names)}, but `classes` has {abridge(lacking)}. Spell them alike, "
        f"or give each name its class index, or 255 to ignore it, in label_map: {cure}."
    )


def _likeliest(name: str, place: int, lacking: Sequence[str]) -> str:
    """For a message's example."""
    by_plain_name = {plain(each): each for each in lacking}
    close = get_close_matches(plain(name), by_plain_name, n=1, cutoff=0.55)
    return by_plain_name[close[0]] if close else lacking[min(place, len(lacking) - 1)]
