"""Turns one image's outlines into a label."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.formats.annotations.shapes import Shape
from t2s_jax.formats.sizes import Size

_BOXES = "labels have a box in place of an outline, so its pixels are ignored where no outline covers them"
_NO_AREA = "labels have points, lines or other shapes without an area, which are left out"
_HIDDEN = "labels have an outline that is wholly hidden by later ones of another class, and is put on top"


def painted(
    shapes: Sequence[Shape], classes: Sequence[int], background: int, size: Size
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The label, and notes on it. `classes` has each shape's."""
    label = np.full(size, background, np.uint8)
    notes = set[str]()
    for draw in (shape.draw for shape in shapes if shape.is_box and shape.draw is not None):
        label[draw(size)] = IGNORE  # the object is somewhere in it
        notes.add(_BOXES)
    outlines = (each for each in zip(shapes, classes, strict=True) if not each[0].is_box)
    ordered = sorted(outlines, key=lambda each: each[0].layer)
    for _, of_layer in groupby(ordered, key=lambda each: each[0].layer):
        regions = []
        for shape, index in of_layer:
            if shape.draw is None:
                notes.add(_NO_AREA)
                continue
            pixels = np.flatnonzero(shape.draw(size)).astype(np.int32)
            label.flat[pixels] = index
            regions.append((pixels, index))
        # Nobody draws an outline to have it vanish. The smallest is drawn last.
        hidden = [(pixels, i) for pixels, i in regions if pixels.size and not (label.flat[pixels] == i).any()]
        for pixels, index in sorted(hidden, key=lambda each: -each[0].size):
            label.flat[pixels] = index
            notes.add(_HIDDEN)
    return label, tuple(sorted(notes))
