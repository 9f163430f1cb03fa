"""Decoding label files.

A file's values can often be read in several ways: as palette indices, grey levels or colours, raw
or scaled to the bit depth. The readings are ranked, and the first that fits the data set's table
is taken. A note says so whenever it is not the usual one, or another would fit too.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
from PIL import Image

from t2s_jax.constants import IGNORE
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats.images import opened, orientation, upright
from t2s_jax.formats.label_table import Colour, LabelTable


class Label(NamedTuple):
    classes: np.ndarray
    """uint8 [H, W]"""
    notes: tuple[str, ...]


class _Reading(NamedTuple):
    how: str
    keys: Sequence[Any]
    """An id or a colour for each value that the file holds."""
    usual: bool = False

    def lookup(self, table: LabelTable) -> list[int | None]:
        known: Mapping[Any, int] = table.ids if isinstance(self.keys[0], int) else table.colours
        return [known.get(key) for key in self.keys]


def read_label(path: Path | str, table: LabelTable) -> Label:
    with opened(path) as image:
        if image.format in ("JPEG", "MPO"):
            raise ValueError("JPEG changes values, so it cannot hold a label; export it as PNG")
        turn = orientation(image)
        values, bits, palette = _stored_values(path, image)
    if values.ndim == 3 and table.first_channel:
        values = values[..., 0]

    if values.ndim == 3:
        values, present, colours = _packed_colours(values)
        readings = _colour_readings(colours, bits, table)
    else:
        present = _distinct(values)
        if palette is None:
            readings = _grey_readings(present.tolist(), bits, table)
        else:
            readings = _palette_readings(present.tolist(), palette, table)
    classes, notes = _choose(readings, table, path)
    return Label(upright(_translate(values, present, classes), turn), notes)


def count_pixels(label: np.ndarray, class_count: int) -> np.ndarray:
    if label.size < 2**24:  # OpenCV is several times faster, but counts in float32
        return cv2.calcHist([label], [0], None, [256], [0, 256]).ravel()[:class_count].astype(int)
    return np.bincount(label.ravel(), minlength=class_count)[:class_count]


def _stored_values(path: Path | str, image: Image.Image) -> tuple[np.ndarray, int, list[Colour] | None]:
    """Integers [H, W] or [H, W, 3] without alpha, their bit depth, and the palette if any."""
    bits = _bit_depth(path, image)
    if image.mode in ("P", "PA"):
        entries = np.reshape(((image.getpalette() or []) + [0] * 768)[:768], (256, 3))
        return np.asarray(image.getchannel(0)), bits, [tuple(c) for c in entries.tolist()]
    if bits == 16 and len(image.getbands()) > 1:  # Pillow would drop the low byte
        deep = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
        if deep is None:
            raise ValueError("it is damaged")
        return (deep[..., 2::-1] if deep.ndim == 3 else deep), bits, None
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image if image.mode == "L" else image.convert("L")), bits, None
    if len(image.getbands()) > 1:
        return np.asarray(image.convert("RGB")), bits, None
    values = np.asarray(image)
    if values.dtype.kind == "f" and not np.array_equal(values, np.rint(values)):
        raise ValueError("it holds fractions, and ids are whole numbers")
    return values.astype(np.int64), 16, None


def _bit_depth(path: Path | str, image: Image.Image) -> int:
    if image.format == "PNG":
        with open(path, "rb") as file:
            return file.read(25)[24]
    if image.format == "TIFF":
        return int(np.max(image.getexif().get(258, 1)))
    return 1 if image.mode == "1" else 8


def _distinct(values: np.ndarray) -> np.ndarray:
    flat = values.ravel()  # labels have long runs, so only the start of each is sorted
    return np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[0]))


def _packed_colours(rgb: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Colour]]:
    """One number a pixel, the distinct ones, and the colour of each of those."""
    red, green, blue = (rgb[..., channel].astype(np.int64) for channel in range(3))
    packed = red << 32 | green << 16 | blue
    present = _distinct(packed)
    return packed, present, [(v >> 32, v >> 16 & 65535, v & 65535) for v in present.tolist()]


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
    readings = [_Reading("colour", colours, usual=_names_colours(table))]
    # As the CARLA simulator writes ids. Only listed ones count, or any red mask would pass.
    if all(red in table.listed and green == blue == 0 for red, green, blue in colours):
        readings.append(_Reading("red channel", [colour[0] for colour in colours], usual=True))
    return readings


def _palette_readings(indices: list[int], palette: list[Colour], table: LabelTable) -> list[_Reading]:
    colours = [palette[index] for index in indices]
    by_index = _Reading("palette index", indices, usual=True)
    by_colour = _Reading("colour", colours, usual=_names_colours(table))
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
            f"Give each a class index, or 255 to ignore it, in label_map: (({unknown[0]}, 255),)."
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
