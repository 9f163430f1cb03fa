"""LabelMe's JSON: one file of shapes for each image."""

import base64
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from t2s_jax.formats.annotations.shapes import (
    Drawing,
    Shape,
    checked_points,
    checked_size,
    decoded_png,
    pasted,
)
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import as_name, read_json, well_formed

LINE_WIDTH, POINT_RADIUS = 10, 5
"""As LabelMe's own export draws them."""
_BOXES = ("rectangle", "rotation", "oriented_rectangle")


class LabelMe(NamedTuple):
    path: str
    size: Size
    """A side that the file does not give is 0."""
    shapes: list[tuple[str, dict[str, Any]]]


def labelme_drawing(path: str) -> Drawing:
    file = read_labelme(path)
    shapes = [Shape(name, partial(_drawn, shape), _kind_of(shape) in _BOXES) for name, shape in file.shapes]
    return Drawing(shapes, file.size)


def read_labelme(path: str) -> LabelMe:
    content = read_json(path)
    with well_formed(path, "LabelMe"):
        size = checked_size(path, content.get("imageHeight"), content.get("imageWidth"))
        return LabelMe(path, size, [(as_name(s["label"]), s) for s in content["shapes"]])


def _kind_of(shape: dict[str, Any]) -> str:
    return str(shape.get("shape_type") or "polygon").strip().lower()


def _drawn(shape: dict[str, Any], size: Size) -> np.ndarray:
    kind = _kind_of(shape)
    points = checked_points(shape["points"], size)
    pen = ImageDraw.Draw(canvas := Image.new("1", (size[1], size[0])))
    if kind in ("polygon", "rotation", "oriented_rectangle"):
        # LabelMe drops points that repeat the first, which can leave one.
        pen.polygon(np.append(points, points[0]).tolist(), fill=1, outline=1)
    elif kind == "rectangle":
        pen.rectangle([*points.min(0), *points.max(0)], fill=1)
    elif kind in ("circle", "point"):
        radius = np.linalg.norm(points[1] - points[0]) if kind == "circle" else POINT_RADIUS
        pen.ellipse([*(points[0] - radius), *(points[0] + radius)], fill=1)
    elif kind in ("line", "linestrip"):
        pen.line(points.ravel().tolist(), fill=1, width=LINE_WIDTH)
    elif kind == "mask":
        patch = np.asarray(decoded_png(base64.b64decode(shape["mask"]), size).convert("L")) > 0
        left, top = points.min(0).astype(int).tolist()
        return pasted(patch, left, top, size)
    else:
        raise ValueError(f"it has a shape of the unknown type {kind}")
    return np.asarray(canvas.convert("L")) > 0
