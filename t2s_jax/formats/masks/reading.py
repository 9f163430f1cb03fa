"""Decoding label files.

A file's values can often be read in several ways: as palette indices, grey levels or colours, raw
or scaled to the bit depth. The readings are ranked, and the first that fits the data set's table
is taken. A note says so whenever it is not the usual one, or another would fit too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats.images.decoding import upright
from t2s_jax.formats.images.windows import Window
from t2s_jax.formats.masks.label_table import Colour, LabelTable
from t2s_jax.formats.masks.strays import are_spread, without_strays
from t2s_jax.formats.masks.values import (
    Stored,
    dark_rim,
    distinct,
    packed_colours,
    painted_area,
    read_stored,
    rounded_levels,
)

_STRAYS = "masks have a few pixels of stray values on their edges, which are rounded to a class beside them"
_INVERTED = "masks are shown inverted, with 0 as white, and are read by their stored values"


class Label(NamedTuple):
    classes: np.ndarray
    """uint8 [H, W]"""
    notes: tuple[str, ...]
    turned: bool = False
    """Whether the file had an EXIF orientation of its own."""


class _Reading(NamedTuple):
    how: str
    keys: Sequence[Any]
    """An id or a colour for each value that the file holds."""
    usual: bool = False

    def lookup(self, table: LabelTable) -> list[int | None]:
        known: Mapping[Any, int] = table.ids if isinstance(self.keys[0], int) else table.colours
        return [known.get(key) for key in self.keys]


def read_label(path: Path | str, table: LabelTable, frame: int = 0, window: Window | None = None) -> Label:
    stored = read_stored(path, frame, window)
    if table.numbers_objects:
        stored = stored._replace(values=(stored.values != 0).view(np.uint8), palette=None)
    if stored.no_data is not None and stored.no_data.is_integer():  # 0 is often both, and then a class
        table = replace(table, ids={int(stored.no_data): IGNORE} | dict(table.ids))
    cleaned = without_strays(stored, levels) if are_spread(levels := _levels_of(table)) else None
    stored = cleaned or stored
    classes, notes = _of_two_levels(stored, table, path) or _of_exact_values(stored, table, path)
    notes += (_STRAYS,) if cleaned and table.foreground is None else ()
    notes += (_INVERTED,) if stored.inverted else ()
    if stored.missing is not None:
        classes[stored.missing] = IGNORE
    return Label(upright(classes, stored.turn), notes, stored.turn != 1)


def _levels_of(table: LabelTable) -> set[Any]:
    """The values that the data set is known to use."""
    if table.foreground is not None:
        return {
            (0, 0, 0),
            table.foreground if not isinstance(table.foreground, int) else (table.foreground,) * 3,
        }
    ids = table.ids.keys() - (table.assumed - {0}) - ({IGNORE} if table.ids.get(IGNORE) == IGNORE else set())
    return set(table.colours) or ids | (table.listed & {IGNORE})


def _of_two_levels(
    stored: Stored, table: LabelTable, path: Path | str
) -> tuple[np.ndarray, tuple[str, ...]] | None:
    """For masks that have soft edges, are JPEG or lie in alpha. None for others."""
    if table.foreground is None:
        if stored.lossy:
            raise UserError(
                f"{path} is a JPEG, which changes values, so it can only hold a mask of two classes in black "
                "and white. Export the labels as PNG."
            )
        if stored.alpha is not None and np.ptp(stored.alpha) and not stored.colours().any():
            raise UserError(
                f"{path} holds its mask in alpha (transparency) alone, which can tell only two classes "
                "apart. Give two classes, or export ids."
            )
        return None
    bright = painted_area(stored)
    notes = () if bright is None else ("masks read from alpha: what is painted is the object",)
    if bright is None and (bright := rounded_levels(stored)) is None and stored.lossy:
        raise UserError(f"{path} is a JPEG that is not just black and white. Export the labels as PNG.")
    if bright is None and table.foreground == 255 and (rim := dark_rim(stored)) is not None:
        bright = (stored.colours().max(-1) > 0) & ~rim
    if bright is None:
        return None
    if isinstance(table.foreground, int):
        off = table.ids[0]
        on = table.ids[table.foreground]
    else:
        off = table.colours[0, 0, 0]
        on = table.colours[table.foreground]
    return np.where(bright, on, off).astype(np.uint8), notes


def _of_exact_values(
    stored: Stored, table: LabelTable, path: Path | str
) -> tuple[np.ndarray, tuple[str, ...]]:
    values = stored.values[..., 0] if stored.values.ndim == 3 and table.first_channel else stored.values
    if values.ndim == 3:
        values, present, colours = packed_colours(values)
        readings = _colour_readings(colours, stored.bits, table)
    else:
        present = distinct(values)
        if stored.palette is None:
            readings = _grey_readings(present.tolist(), stored.bits, table)
        else:
            readings = _palette_readings(present.tolist(), stored.palette, table)
    mixed: tuple[str, ...] = ()
    if table.foreground in (1, 255) and not table.listed and stored.bits > 1:
        table, mixed = _for_levels(set(readings[0].keys), table)
    classes, notes = _choose(readings, table, path)
    return _translate(values, present, classes), notes + mixed


def _for_levels(levels: set[Any], table: LabelTable) -> tuple[LabelTable, tuple[str, ...]]:
    """In a two-class data set, an object is 1 or 255. Only beside a 1 does 255 mean ignored."""
    if levels >= {1, 255}:
        return replace(table, ids={0: 0, 1: 1, 255: IGNORE}), (
            "masks hold 1 and 255, so 255 is ignored there",
        )
    usual, other = (1, 255) if table.foreground == 1 else (255, 1)
    note = (
        f"masks hold {other} where the others hold {usual}, and both are read as the object (if 255 means "
        "ignored, set label_map to ((255, 255),))"
    )
    return table, (note,) if other in levels else ()


def count_pixels(label: np.ndarray, class_count: int) -> np.ndarray:
    if label.size < 2**24:  # OpenCV is several times faster, but counts in float32
        return cv2.calcHist([label], [0], None, [256], [0, 256]).ravel()[:class_count].astype(int)
    return np.bincount(label.ravel(), minlength=class_count)[:class_count]


def _translate(values: np.ndarray, present: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    if values.dtype != np.uint8:
        return np.array(classes, np.uint8)[np.searchsorted(present, values)]
    lookup = np.zeros(256, np.uint8)
    lookup[present] = classes
    return cv2.LUT(np.ascontiguousarray(values), lookup)


def _is_grey(colour: Colour) -> bool:
    return len(set(colour)) == 1


def _names_colours(table: LabelTable) -> bool:
    return any(not isinstance(key, int) for key in table.listed)


def _grey_readings(levels: list[int], bits: int, table: LabelTable) -> list[_Reading]:
    readings = [_Reading("grey level", levels, usual=True)]
    if bits < 8:  # Pillow has scaled these to 0-255
        raw = [level * (2**bits - 1) // 255 for level in levels]
        raw_first = IGNORE not in table.listed and (bits > 1 or table.class_count == 2)
        readings.insert(0 if raw_first else 1, _Reading(f"{bits}-bit value", raw, usual=True))
    if bits == 16 and max(levels) > 255 and all(level % 257 == 0 for level in levels):
        levels = [level // 257 for level in levels]
        readings.append(_Reading("16-bit value scaled to 8 bits", levels))
    # Black is an id in most data sets and a colour in some, which alone decides nothing.
    if _names_colours(table) or set(levels) - {0}:
        by_colour = _Reading("colour", [(level,) * 3 for level in levels], _names_colours(table))
        readings.insert(0 if by_colour.usual else len(readings), by_colour)
    return readings


def _colour_readings(colours: list[Colour], bits: int, table: LabelTable) -> list[_Reading]:
    if all(map(_is_grey, colours)):
        return _grey_readings([colour[0] for colour in colours], bits, table)
    if bits == 16 and max(map(max, colours)) > 255:
        colours = [tuple(channel >> 8 for channel in colour) for colour in colours]
    readings = [_Reading("colour", colours, usual=_names_colours(table) or not table.palette)]
    # As the CARLA simulator writes ids. Only listed ones count, or any red mask would pass.
    if all(red in table.listed and green == blue == 0 for red, green, blue in colours):
        readings.append(_Reading("red channel", [colour[0] for colour in colours], usual=True))
    return readings


def _palette_readings(indices: list[int], palette: list[Colour], table: LabelTable) -> list[_Reading]:
    colours = [palette[index] for index in indices]
    by_index = _Reading("palette index", indices, usual=True)
    by_colour = _Reading("colour", colours, usual=_names_colours(table))
    if table.by_colour:
        return [by_colour._replace(usual=True)]
    if by_colour.usual:
        return [by_colour, by_index] if table.ids else [by_colour]
    if all(table.palette.get(index) == palette[index] for index in indices):
        return [by_index]
    if all(map(_is_grey, colours)) and (len(set(colours)) > 1 or len(colours) == 1):
        # An optimiser turns grey ids into a palette, but a two-class mask means its indices.
        levels = [colour[0] for colour in colours]
        is_mask = table.class_count == 2 and not table.listed and levels == [255 * i for i in indices]
        readings = _grey_readings(levels, 8, table)
        readings.insert(0 if is_mask else len(readings), by_index)
        return readings
    known = [i for i in indices if palette[i] in table.colours and not _is_grey(palette[i])]
    if any(table.colours[palette[index]] != table.ids.get(index) for index in known):
        return [by_colour]  # another tool has renumbered the palette
    return [by_index]


def _choose(
    readings: list[_Reading], table: LabelTable, path: Path | str
) -> tuple[list[int], tuple[str, ...]]:
    looked_up = [(reading, reading.lookup(table)) for reading in readings]
    fitting = [(reading, classes) for reading, classes in looked_up if None not in classes]
    if not fitting:
        reading, classes = looked_up[0]
        unknown = [key for key, index in zip(reading.keys, classes, strict=True) if index is None]
        kind = "id" if isinstance(unknown[0], int) else "colour"
        raise UserError(
            f"{path} holds the {kind} {abridge(unknown)}, which is not in the data set's table. "
            + _cure(unknown, table)
        )
    reading, classes = fitting[0]
    notes = []
    if rivals := [other.how for other, others in fitting if others != classes]:
        notes.append(
            f"ambiguous labels, read by {reading.how} although {rivals[0]} fits too "
            "(save them as 8-bit grey ids to settle it)"
        )
    elif not reading.usual:
        notes.append(f"labels read by {reading.how}")
    if table.assumed.intersection(reading.keys):
        notes.append("labels with ids that label_map leaves out, taken as class indices")
    return [index for index in classes if index is not None], tuple(notes)


def _cure(unknown: list[Any], table: LabelTable) -> str:
    count = table.class_count
    if unknown == [count] and not table.listed:
        shifted = abridge([(0, IGNORE), *((i + 1, i) for i in range(count))], most=300)
        return (
            f"The ids may start at 1. If 0 means unlabelled, set label_map to ({shifted}). If 0 is a class, "
            "such as the background, add it to `classes`."
        )
    return f"Give each a class index, or 255 to ignore it, in label_map: (({unknown[0]}, 255),)."
