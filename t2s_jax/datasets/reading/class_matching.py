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
from t2s_jax.formats.label_table import LabelTable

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
        warnings.append(f"{error} The masks are read without it.")
        return table
    index_of = _indices([each.name for each in entries], classes, label_map, path, warnings)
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
    names: Sequence[str], classes: Sequence[str], label_map: Sequence[Any], path: Path, warnings: list[str]
) -> dict[str, int] | None:
    """By name. Position counts only where no name speaks against it. None if the file is of no use."""
    index_of, background = indices_by_name(names, classes, label_map), background_in(classes)
    unknown = [name for name in names if name not in index_of]
    lacking = [name for i, name in enumerate(classes) if i not in {*index_of.values(), background}]
    matched = set(index_of.values()) - {background, IGNORE}
    if not lacking or (matched and not unknown):
        return index_of
    alike = {
        name: index
        for name in unknown
        for close in get_close_matches(plain(name), list(map(plain, lacking)), n=1, cutoff=0.55)
        for index, each in enumerate(classes)
        if plain(each) == close and not _MADE_UP.fullmatch(each)
    }
    objects_only = background == 0 and background not in index_of.values() and len(names) < len(classes)
    by_position = {name: i + objects_only for i, name in enumerate(names) if index_of.get(name) != IGNORE}
    agrees = all(by_position.get(name, index) == index for name, index in (index_of | alike).items())
    if (unknown and not agrees) or (matched and len(set(unknown) - alike.keys()) > 1 and len(lacking) > 1):
        cure = tuple((name, alike.get(name, classes.index(lacking[0]))) for name in unknown[:1])
        raise UserError(
            f"{path} names {abridge(unknown)}, but `classes` has {abridge(lacking)}. Spell them alike, "
            f"or give each name its class index, or 255 to ignore it, in label_map: {cure}."
        )
    if len(by_position) + objects_only != len(classes):
        warnings.append(f"{path} names other classes than `classes`, so it is not used.")
        return None
    pairs = (
        f"{name} is {classes[by_position[name]]}" for name in unknown if by_position[name] < len(classes)
    )
    warnings.append(
        f"{path} has other names than `classes`, so their order counts: {abridge(pairs)}. If that is wrong, "
        "give each name its class index in label_map."
    )
    return index_of | by_position
