"""The table for a folder's masks, from its class file and from what a sample of the masks holds."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.arithmetic import thinned
from t2s_jax.constants import IGNORE
from t2s_jax.datasets.finding.class_names import background_in
from t2s_jax.datasets.guesses import RULES, Guess
from t2s_jax.datasets.label_spaces import label_table
from t2s_jax.datasets.reading.class_matching import table_by_class_file
from t2s_jax.datasets.reading.mask_kinds import is_in_single_pieces, number_objects
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats.masks.label_table import Colour, LabelTable
from t2s_jax.formats.masks.strays import are_spread, without_strays
from t2s_jax.formats.masks.values import (
    NEARLY_BLACK,
    Stored,
    dark_rim,
    distinct,
    packed_colours,
    painted_area,
    parts_of,
    read_stored,
    rounded_levels,
)
from t2s_jax.packages import MissingPackage
from t2s_jax.runtime.threads import parallel_map

SAMPLED = 48
BLACK = (0, 0, 0)
WHITE = (255, 255, 255)
MOST_KEYS = 1024
_MOST_SOFT_LEVELS = 16
"""With more values that are each one piece, none is taken for a stray or for a soft edge."""


class Content(NamedTuple):
    keys: frozenset[Any] = frozenset()
    """Its ids or colours, without strays. A soft mask has 0 and 255."""
    palette: dict[int, Colour] = {}
    """The entries in use, unless all are grey."""
    rim: frozenset[Any] = frozenset()
    """Those of `keys` that are nearly black, and lie only at the image's rim."""
    in_single_pieces: bool = False
    """Whether each of several ids is one connected piece."""


def content_of(path: str, frame: int = 0) -> Content:
    """Empty for a file that cannot be read, which the census reports."""
    try:
        parts = [_content(read_stored(path, frame, window)) for window in parts_of(path)]
    except MissingPackage:
        raise
    except UserError:
        return Content()
    fullest = max(parts, key=lambda each: len(each.keys))
    palette = {index: colour for each in parts for index, colour in each.palette.items()}
    return fullest._replace(keys=frozenset().union(*(each.keys for each in parts)), palette=palette)


def numbers_objects(contents: Sequence[Content], has_two_classes: bool) -> bool:
    are_ids = all(isinstance(key, int) for each in contents for key in each.keys)
    return are_ids and number_objects(
        [(each.keys, each.in_single_pieces) for each in contents], has_two_classes
    )


def _content(stored: Stored) -> Content:
    is_numbered = stored.values.ndim == 2 and not stored.lossy and is_in_single_pieces(stored.values)
    if is_numbered and (stored.bits > 8 or len(distinct(stored.values)) > _MOST_SOFT_LEVELS):
        return Content(
            frozenset(distinct(stored.values)[:MOST_KEYS].tolist()) - {stored.no_data or None},
            in_single_pieces=True,
        )
    stored = without_strays(stored) or stored
    in_alpha = (
        stored.alpha is not None and not stored.palette and not stored.colours()[stored.alpha > 127].any()
    )
    if in_alpha or rounded_levels(stored) is not None or (stored.lossy and painted_area(stored) is None):
        return Content(frozenset((0, 255) if in_alpha or stored.colours().any() else (0,)))
    values = stored.values
    keys: list[Any] = packed_colours(values)[2] if values.ndim == 3 else distinct(values).tolist()
    palette = {index: stored.palette[index] for index in keys} if stored.palette else {}
    colours = list(palette.values()) or (keys if values.ndim == 3 else [])
    if colours and all(len(set(each)) == 1 for each in colours) and len(set(colours)) == len(colours):
        keys = [each[0] for each in colours]
        palette = {}
    if 1 < stored.bits < 8 and not stored.palette:
        keys = [key * (2**stored.bits - 1) // 255 for key in keys]
    dark = (key for key in keys if 0 < np.max(key) <= NEARLY_BLACK)
    rim = frozenset(dark if dark_rim(stored) is not None else ())
    return Content(frozenset(keys[:MOST_KEYS]) - {stored.no_data or None}, palette, rim, is_numbered)


class Reading(NamedTuple):
    table: LabelTable
    notes: list[str]
    """How it was made."""
    warnings: list[str]
    guesses: list[Guess]


def reading_of(
    masks: Sequence[tuple[str, int]], classes: Sequence[str], label_map: Sequence[Any], class_file: str
) -> Reading:
    """The table for `masks`, each a path and a frame."""
    own = {key: index for key, index in label_map if not isinstance(key, str)}
    table = label_table(None, classes, list(own.items()))
    guesses = []
    evidence = _Evidence(masks, classes, own, [], [])
    if class_file and all(index == IGNORE for index in own.values()):
        held = {key for each in evidence.contents for key in each.keys}
        named = table_by_class_file(table, classes, label_map, Path(class_file), held, evidence.warnings)
        if named is not table:
            evidence.notes.append(
                f"the masks' values are matched with `classes` by the names in {class_file}"
            )
            table = named
            guesses = [Guess("values by class file", _as_label_map(named, held))]
    if listed := _by_label_map(table, evidence):
        return Reading(listed, evidence.notes, evidence.warnings, guesses)
    if len(classes) == 2 and not own and numbers_objects(evidence.contents, has_two_classes=True):
        background = background_in(classes) or 0
        evidence.warnings.append(
            "The masks give each object its own number, so all but 0 are read as "
            f"{classes[1 - background]}. If the numbers are classes, name them in `classes`."
        )
        table = LabelTable(2, {0: background, 1: 1 - background}, numbers_objects=True)
        return Reading(table, evidence.notes, evidence.warnings, [])
    for name in (name for name in RULES if name in _BY_CONTENT):
        if found := _BY_CONTENT[name](table, evidence):
            held = {key for each in evidence.contents for key in each.keys}
            table = found
            guesses = [Guess(name, _as_label_map(found, held))]
            break
    return Reading(table, evidence.notes, evidence.warnings, guesses)


def sampled_contents(masks: Sequence[tuple[str, int]]) -> list[Content]:
    return list(parallel_map(lambda each: content_of(*each), thinned(masks, SAMPLED)))


def _as_label_map(table: LabelTable, held: set[Any]) -> tuple[tuple[Any, int], ...]:
    in_colour = table.by_colour or not all(isinstance(key, int) for key in held)
    if table.colours and (in_colour or not held <= table.ids.keys()):
        return tuple(table.colours.items())
    if table.foreground is not None:
        return tuple((key, index) for key, index in table.ids.items() if key in {0, table.foreground, *held})
    unsaid = table.assumed | {IGNORE} if table.ids.get(IGNORE) == IGNORE else table.assumed
    return tuple(sorted((key, index) for key, index in table.ids.items() if key not in unsaid))


@dataclass
class _Evidence:
    """What the rules go by. The first that applies gives the table, and adds its reason."""

    masks: Sequence[tuple[str, int]]
    classes: Sequence[str]
    label_map: dict[Any, int]
    notes: list[str]
    warnings: list[str]

    @cached_property
    def contents(self) -> list[Content]:
        return sampled_contents(self.masks)


def _by_label_map(table: LabelTable, evidence: _Evidence) -> LabelTable | None:
    """The user has said what the values mean."""
    if not any(index != IGNORE or key == IGNORE for key, index in evidence.label_map.items()):
        return None
    return replace(table, foreground=_listed_foreground(evidence.label_map))


def _by_palette_colours(table: LabelTable, evidence: _Evidence) -> LabelTable | None:
    """A colour has other indices in other files."""
    if table.palette or not (colours := renumbered_colours(evidence.contents)):
        return None
    if not table.colours:
        colours = _settled(colours, evidence)
        table = replace(table, colours={c: table.ids[i] for c, i in colours.items() if i in table.ids})
        meanings = (f"{c} is {evidence.classes[i]}" for c, i in table.colours.items() if i != IGNORE)
        evidence.notes.append(f"the masks' palettes differ, so they are read by colour: {abridge(meanings)}")
    return replace(table, by_colour=True)


def _settled(indices: dict[Colour, int], evidence: _Evidence) -> dict[Colour, int]:
    """Each colour's index, if black and one other colour, or most files with all the colours, say it."""
    if len(indices) == len(evidence.classes) == 2 and BLACK in indices:
        background = background_in(evidence.classes) or 0
        return {colour: background if colour == BLACK else 1 - background for colour in indices}
    whole = [tuple(each.palette.items()) for each in evidence.contents if len(each.palette) == len(indices)]
    for palette, files in Counter(whole).most_common(1):
        if files > len(whole) / 2 and len(whole) > 1:
            return {colour: index for index, colour in palette}
    raise UserError(
        "The masks' palettes differ from file to file, so nothing says which colour is which class. Give "
        f"each its position in `classes` in label_map, as in {tuple(indices.items())}."
    )


def renumbered_colours(contents: Sequence[Content]) -> dict[Colour, int]:
    """If a colour has other indices in other files: its index in the first file with the most colours."""
    palettes = sorted((each.palette for each in contents if each.palette), key=len, reverse=True)
    unique = [each for each in palettes if len(set(each.values())) == len(each)]
    uses = Counter(colour for _, colour in {entry for each in unique for entry in each.items()})
    if max(uses.values(), default=0) < 2:
        return {}
    indices = {colour: index for index, colour in unique[0].items()}
    free = (index for index in range(MOST_KEYS) if index not in unique[0])
    return indices | dict(zip(sorted(uses.keys() - indices.keys()), free, strict=False))


def foreground_of(contents: Sequence[Content]) -> int | Colour | None:
    """What the object is, if the masks have two levels."""
    bright = [each.keys - {0, BLACK} for each in contents]
    without_rims = [
        {255 if key == WHITE else key for key in each.keys - each.rim} - {0, BLACK} for each in contents
    ]
    if any(each.rim for each in contents) and set().union(*without_rims) == {255}:
        return 255
    votes = Counter(key for keys in bright for key in keys)
    if any(len(keys) > 1 for keys in bright) or (len(votes) > 1 and votes.keys() != {1, 255}):
        return None
    return max(votes, key=lambda key: (votes[key], key == 255), default=255)


def _by_two_levels(table: LabelTable, evidence: _Evidence) -> LabelTable | None:
    """There are two classes, and the masks hold black and one other value."""
    if len(classes := evidence.classes) != 2:
        return None
    foreground = foreground_of(evidence.contents)
    named = foreground != 255 and foreground in (*table.ids, *table.colours)
    if foreground is None or (foreground == 2 and not named):  # ids 1 and 2 are no two levels
        return None
    off = table.ids.get(0, 0) if named or table.ids.get(0) == 1 else background_in(classes) or 0
    if off == IGNORE or (named and foreground != 1 and isinstance(foreground, int)):
        return None
    evidence.notes.append(f"0 is {classes[off]}, and {foreground} is {classes[1 - off]}")
    ids: dict[Any, int] = {0: off, 1: 1 - off, 255: 1 - off}
    colours: dict[Any, int] = {BLACK: off, WHITE: 1 - off}
    (ids if isinstance(foreground, int) else colours)[foreground] = 1 - off
    return replace(table, ids=ids, colours=dict(table.colours) or colours, foreground=foreground)


def _listed_foreground(own: dict[Any, int]) -> int | Colour | None:
    if own.keys() <= {0, 1, 255} and own.get(255, IGNORE) != IGNORE:
        return 255
    others = own.keys() - {BLACK}
    return others.pop() if BLACK in own and len(others) == 1 and not isinstance(min(others), int) else None


def _by_spread_levels(table: LabelTable, evidence: _Evidence) -> LabelTable | None:
    """As 0, 128 and 255 for three classes. A level may be absent only if they span 0 to 255."""
    held = {key for each in evidence.contents for key in each.keys}
    count = len(evidence.classes)
    if (
        count < 3
        or table.colours
        or held <= table.ids.keys()
        or not all(isinstance(key, int) for key in held)
    ):
        return None
    step = max(held) / (count - 1) if len(held) == count else 255 / (count - 1)
    ranks = {level: round(level / step) for level in held}
    if (
        len(set(ranks.values())) < len(held)
        or not are_spread([0, round(step)])
        or any(abs(level - rank * step) > 2 for level, rank in ranks.items())
    ):
        return None
    first = 0 if 0 in table.ids else 1
    if not all(rank + first in table.ids for rank in ranks.values()):
        return None
    level_of = {rank: round(rank * step) for rank in range(count)} | {
        rank: level for level, rank in ranks.items()
    }
    ids = {level: table.ids.get(rank + first, IGNORE) for rank, level in level_of.items()}
    meanings = (f"{level} is {evidence.classes[i]}" for level, i in ids.items() if i != IGNORE)
    evidence.warnings.append(
        f"The masks hold grey levels, which are taken in the classes' order: {abridge(meanings)}. If that is "
        "wrong, give each level its class in label_map."
    )
    return LabelTable(count, ids)


_BY_CONTENT = {
    "palettes by colour": _by_palette_colours,
    "two levels": _by_two_levels,
    "spread levels": _by_spread_levels,
}
