"""Stray values on a mask's edges, as resizing, soft brushes and JPEG leave them."""

from collections.abc import Collection
from typing import Any

import cv2
import numpy as np

from t2s_jax.formats.masks.values import Stored, distinct, packed_colours

_LEAST_GAP = 9
_MOST_LEVELS = 64
_BESIDE = np.ones((5, 5), np.uint8)
_NEARBY = np.ones((17, 17), np.uint8)


def are_spread(keys: Collection[Any]) -> bool:
    """Whether these grey levels or colours were chosen to be seen. Between ids there is no room to stray."""
    if not 2 <= len(keys) <= _MOST_LEVELS:
        return False
    colours = np.array([(key,) * 3 if isinstance(key, int) else key for key in keys])
    gaps = np.abs(colours[:, None] - colours).max(-1)
    return bool(gaps[np.triu_indices(len(keys), 1)].min() >= _LEAST_GAP)


def without_strays(stored: Stored, known: Collection[Any] = ()) -> Stored | None:
    """Each stray takes the nearest value beside it. None if there are none, or not only strays are unknown.

    A stray value is rare, fills no area, and lies along the edges between the others. `known` are never.
    """
    if stored.palette or stored.lossy or stored.bits != 8 or stored.values.dtype != np.uint8:
        return None
    if stored.values.ndim == 3:
        packed, present, colours = packed_colours(stored.values)
    else:
        packed = stored.values
        present = distinct(stored.values)
        colours = [(level,) * 3 for level in present.tolist()]
    known = {(key,) * 3 if isinstance(key, int) else key for key in known}
    if len(colours) < 3 or known.issuperset(colours):
        return None
    numbers = np.searchsorted(present, packed).astype(np.int32)
    is_stray = _strays(numbers, np.array([colour in known for colour in colours]))
    kept = [colour for colour, stray in zip(colours, is_stray, strict=True) if not stray]
    if not is_stray.any() or not are_spread(kept) or (known and not known.issuperset(kept)):
        return None
    strays = is_stray[numbers]
    values = np.atleast_3d(stored.values).copy()
    own = values[strays].astype(int)
    distances = []
    for number in np.flatnonzero(~is_stray):
        beside = cv2.dilate((numbers == number).view(np.uint8), _BESIDE)[strays]
        distances.append(np.abs(own - colours[number]).max(-1) + np.where(beside, 0, 256))
    values[strays] = np.array(kept)[np.argmin(distances, 0), : values.shape[-1]]
    return stored._replace(values=values.reshape(stored.values.shape))


def _strays(numbers: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """For each of the values, which `numbers` [H, W] counts from 0."""

    def count(where: np.ndarray) -> np.ndarray:
        return np.bincount(numbers[where], minlength=len(is_known))

    def varies(among: np.ndarray, window: np.ndarray) -> np.ndarray:
        high = cv2.dilate(np.where(among, numbers, -1).astype(np.float32), window)
        return high > cv2.erode(np.where(among, numbers, len(is_known)).astype(np.float32), window)

    everywhere = np.ones(numbers.shape, bool)
    pixels = count(everywhere)
    on_edge = varies(everywhere, np.ones((3, 3), np.uint8))
    # An edge is at least two pixels wide here, and a class that lines it would fill a third of that.
    rare = ~is_known & (pixels < on_edge.sum() / 6) & (count(on_edge) > pixels / 2)
    if not rare.any():
        return rare
    return rare & (count(varies(~rare[numbers], _NEARBY)) >= 0.9 * pixels)
