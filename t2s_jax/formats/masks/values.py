"""The values in a label file, before any meaning is given to them."""

from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image

from t2s_jax.errors import UserError
from t2s_jax.formats.images import tiff
from t2s_jax.formats.images.decoding import (
    bit_depth,
    deep_colours,
    frame_count,
    is_read_in_windows,
    opened,
    orientation,
    page_of,
    require_small,
)
from t2s_jax.formats.images.scans import is_scan, read_scan
from t2s_jax.formats.images.windows import LARGEST_PART, Window, windows_over
from t2s_jax.formats.masks.label_table import Colour

NEARLY_BLACK = 24


class Stored(NamedTuple):
    values: np.ndarray
    """Integers [H, W], or [H, W, 3]."""
    bits: int
    turn: int = 1
    palette: list[Colour] | None = None
    alpha: np.ndarray | None = None
    """None if the file is opaque."""
    lossy: bool = False
    missing: np.ndarray | None = None
    """Where a float file has NaN."""
    no_data: float | None = None
    inverted: bool = False
    """Whether a viewer shows 0 as white and 255 as black, as ImageJ's inverting table does."""

    def colours(self) -> np.ndarray:
        """[H, W, 1 or 3], as a viewer shows them."""
        return np.array(self.palette, np.uint8)[self.values] if self.palette else np.atleast_3d(self.values)


def read_stored(path: Path | str, frame: int = 0, window: Window | None = None) -> Stored:
    """A `window` needs a file that `has_windows`."""
    if is_scan(path):
        return _of_bands(read_scan(path).slices[frame], path)
    header = tiff.header_of(path)
    if header is not None and window is not None:
        stored = _of_bands(tiff.read_window(path, header, *window.spans), path, header.no_data)
        return stored._replace(palette=header.palette, inverted=header.inverted)
    if header is not None and not header.plain:
        require_small(path, header.size)
        values = tiff.read_frame(path, header, frame)
        stored = _of_bands(~values if header.inverted else values, path, header.no_data)
        return stored._replace(turn=header.orientation, palette=header.palette, inverted=header.inverted)
    with opened(path, page_of(header, frame)) as image:
        turn = orientation(image)
        lossy = image.format in ("JPEG", "MPO")
        stored = _of_picture(path, image)
        alpha = np.asarray(image.convert("RGBA"))[..., 3] if image.has_transparency_data else None
    if header is not None and header.inverted:
        stored = stored._replace(values=~stored.values, inverted=True)
    elif stored.palette == [(level,) * 3 for level in range(255, -1, -1)]:
        stored = stored._replace(palette=None, inverted=True)
    alpha = None if alpha is None or alpha.min() == 255 else alpha
    return stored._replace(turn=turn, lossy=lossy, alpha=alpha, no_data=header.no_data if header else None)


def distinct(values: np.ndarray) -> np.ndarray:
    flat = values.ravel()  # labels have long runs, so only the start of each is sorted
    return np.unique(np.append(flat[1:][flat[1:] != flat[:-1]], flat[0]))


def packed_colours(rgb: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Colour]]:
    """One number a pixel, the distinct ones, and the colour of each of those."""
    red, green, blue = (rgb[..., channel].astype(np.int64) for channel in range(3))
    packed = red << 32 | green << 16 | blue
    present = distinct(packed)
    return packed, present, [(v >> 32, v >> 16 & 65535, v & 65535) for v in present.tolist()]


def painted_area(stored: Stored) -> np.ndarray | None:
    """Where a transparent layer was painted, if all the paint has one colour and alpha alone tells it."""
    if stored.alpha is None:
        return None
    painted = stored.alpha > stored.alpha.max() // 2
    colours = stored.colours()
    paint = colours[painted]
    if paint.size and (np.ptp(paint, axis=0) > (8 if paint.max() > 32 else 0)).any():
        return None
    # A palette's transparent entry may be the object's, on an opaque black background.
    return None if stored.palette and paint.size and not paint.any() and colours.max() < 255 else painted


def rounded_levels(stored: Stored) -> np.ndarray | None:
    """Where a mask of two levels is bright, if what lies between them is only soft edges or JPEG's noise."""
    strength = stored.colours().max(-1)
    strength = (strength >> 8 if stored.bits == 16 and strength.max() > 255 else strength).astype(np.uint8)
    levels = distinct(strength)
    top = int(strength.max())
    if not top:
        return strength > 0
    if top < 100 or not (stored.lossy or (len(levels) > 3 and top // 2 < levels[-2])):
        return None
    bright = strength > (127 if top > 160 else top // 2)
    top = int(np.median(strength[bright]))
    flat = cv2.morphologyEx(strength, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8)) <= 8 * stored.lossy
    third_level = flat & (strength > NEARLY_BLACK) & (np.abs(strength.astype(np.int16) - top) > NEARLY_BLACK)
    if third_level.sum() > 0.02 * min(bright.sum(), (~bright).sum()) + 4:
        return None
    between = (strength > top // 4) & (strength < 3 * top // 4)
    return None if between.mean() > 0.25 or _has_two_hues(stored.colours()[bright & flat]) else bright


def dark_rim(stored: Stored) -> np.ndarray | None:
    """Where a black and white mask is only nearly black, if that is at its rim, as a scope's corners are."""
    if stored.bits != 8 or stored.values.dtype != np.uint8:
        return None
    levels = stored.values if stored.values.ndim == 2 and not stored.palette else stored.colours().max(-1)
    others = set(distinct(levels).tolist()) - {0, 255}
    if not others or not 3 < max(others) <= NEARLY_BLACK:
        return None
    dark = (levels > 0) & (levels < 255)
    rows, columns = (np.linspace(-1, 1, side) for side in levels.shape)
    in_the_middle = np.hypot(rows[:, None], columns) < 0.7
    reaches_an_edge = dark[[0, -1]].any() or dark[:, [0, -1]].any()
    return dark if reaches_an_edge and dark[in_the_middle].sum() <= 0.1 * dark.sum() else None


def parts_of(path: str) -> list[Window | None]:
    """The windows in which a file is read. Most are read whole."""
    header = tiff.header_of(path)
    if header is None or not is_read_in_windows(header):
        return [None]
    return [*windows_over(header.size, LARGEST_PART, LARGEST_PART)]


def looks_like_mask(path: str) -> bool:
    try:
        parts = parts_of(path)
        stored = read_stored(path, frame_count(path) // 2 if is_scan(path) else 0, parts[len(parts) // 2])
    except UserError:
        return False
    values = np.atleast_3d(stored.values)
    flat = (values[:, 1:] == values[:, :-1]).all(-1).mean() if values.shape[1] > 1 else 1
    if flat >= 0.5 and len(distinct(packed_colours(values)[0] if values.shape[-1] == 3 else values)) <= 32:
        return True
    return bool(flat >= 0.85 or (flat >= 0.4 and rounded_levels(stored) is not None))


def _has_two_hues(colours: np.ndarray) -> bool:
    strays = np.abs(colours - np.median(colours, axis=0)).max(-1) > 96 if colours.size else np.zeros(1)
    return bool(strays.mean() > 0.02)


def _of_picture(path: Path | str, image: Image.Image) -> Stored:
    bits = bit_depth(path, image)
    if image.mode in ("P", "PA"):
        entries = np.reshape(((image.getpalette() or []) + [0] * 768)[:768], (256, 3))
        return Stored(np.asarray(image.getchannel(0)), bits, palette=[tuple(c) for c in entries.tolist()])
    if bits == 16 and len(image.getbands()) > 1:
        return Stored(deep_colours(path), bits)
    if image.mode in ("1", "L", "LA"):
        return Stored(np.asarray(image if image.mode == "L" else image.convert("L")), bits)
    if len(image.getbands()) > 1:
        return Stored(np.asarray(image.convert("RGB")), bits)
    return _whole_numbers(np.asarray(image), path)


def _of_bands(values: np.ndarray, path: Path | str, no_data: float | None = None) -> Stored:
    if (bands := values.shape[-1]) not in (1, 3):
        raise UserError(
            f"{path} has {bands} bands or channels. A label has one of ids, or three of colours. If they are "
            "slices, save them as such."
        )
    return _whole_numbers(values[..., 0] if bands == 1 else values, path, no_data)


def _whole_numbers(values: np.ndarray, path: Path | str, no_data: float | None = None) -> Stored:
    if values.dtype.kind != "f":
        wide = values.dtype != np.uint8
        return Stored(values.astype(np.int64) if wide else values, 16 if wide else 8, no_data=no_data)
    missing = ~(np.abs(values) < 2**31)  # NaN, and the lowest float, which GIS tools use as it
    values = np.where(missing, values[~missing].max(initial=0), values)
    if not np.array_equal(values, np.rint(values)):
        raise UserError(f"Cannot read {path}: it holds fractions, and ids are whole numbers. Round them.")
    missing = missing.any(-1) if missing.ndim == 3 else missing
    return Stored(values.astype(np.int64), 16, missing=missing if missing.any() else None, no_data=no_data)
