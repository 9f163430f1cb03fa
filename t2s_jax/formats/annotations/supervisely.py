"""Supervisely's JSON: one file of objects for each image."""

import base64
import zlib
from functools import partial
from typing import Any

import numpy as np

from t2s_jax.formats.annotations import shapes
from t2s_jax.formats.annotations.shapes import Drawing, Shape
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import MOST_BYTES, as_name, read_json, well_formed

_WITH_AREA = ("polygon", "bitmap", "alpha_mask", "rectangle")


def supervisely_drawing(path: str) -> Drawing:
    content = read_json(path)
    with well_formed(path, "Supervisely's JSON"):
        size = shapes.checked_size(path, content["size"]["height"], content["size"]["width"])
        return Drawing(list(map(_shape, content["objects"])), size, lists_all=True)


def _shape(entry: dict[str, Any]) -> Shape:
    kind = entry.get("geometryType", "bitmap" if entry.get("bitmap") else "polygon")
    draw = partial(_drawn, kind, entry) if kind in _WITH_AREA else None
    return Shape(as_name(entry["classTitle"]), draw, kind == "rectangle")


def _drawn(kind: str, entry: dict[str, Any], size: Size) -> np.ndarray:
    if kind == "rectangle":
        return shapes.traced(shapes.box_points(*np.ravel(entry["points"]["exterior"])), size)
    if kind == "polygon":
        region = shapes.traced(entry["points"]["exterior"], size)
        for hole in entry["points"].get("interior", ()):
            region &= ~shapes.traced(hole, size)
        return region
    content = base64.b64decode(entry["bitmap"]["data"])
    if not content.startswith(b"\x89PNG"):
        try:
            content = zlib.decompressobj().decompress(content, MOST_BYTES)
        except zlib.error as error:
            raise ValueError("a mask in it is damaged") from error
    patch = shapes.decoded_png(content, size)
    strength = patch.convert("RGBA").getchannel("A") if patch.has_transparency_data else patch.convert("L")
    left, top = map(int, entry["bitmap"]["origin"])
    return shapes.pasted(np.asarray(strength) > 0, left, top, size)
