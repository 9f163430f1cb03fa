"""LabelMe's JSON: one file of shapes for each image."""

import base64
import io
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from t2s_jax.formats.images import require_small
from t2s_jax.formats.shapes import Region, checked_points
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import as_name, read_json, well_formed

LINE_WIDTH, POINT_RADIUS = 10, 5
"""As LabelMe's own export draws them."""


class LabelMe(NamedTuple):
    path: str
    size: Size
    """A side that the file does not give is 0."""
    shapes: list[tuple[str, dict[str, Any]]]

    def regions(self, size: Size) -> Iterator[Region]:
        with well_formed(self.path, "LabelMe"):
            for name, shape in self.shapes:
                yield name, _drawn(shape, size)


def read_labelme(path: str) -> LabelMe:
    content = read_json(path)
    with well_formed(path, "LabelMe"):
        size = tuple(max(int(float(content.get(side) or 0)), 0) for side in ("imageHeight", "imageWidth"))
        require_small(path, size)
        return LabelMe(path, size, [(as_name(s["label"]), s) for s in content["shapes"]])


def _drawn(shape: dict[str, Any], size: Size) -> np.ndarray:
    kind, points = (
        (shape.get("shape_type") or "polygon").strip().lower(),
        checked_points(shape["points"], size),
    )
    pen = ImageDraw.Draw(canvas := Image.new("1", (size[1], size[0])))
    if kind in ("polygon", "rotation", "oriented_rectangle"):
        pen.polygon(points.ravel().tolist(), fill=1, outline=1)
    elif kind == "rectangle":
        pen.rectangle([*points.min(0), *points.max(0)], fill=1)
    elif kind in ("circle", "point"):
        radius = np.linalg.norm(points[1] - points[0]) if kind == "circle" else POINT_RADIUS
        pen.ellipse([*(points[0] - radius), *(points[0] + radius)], fill=1)
    elif kind in ("line", "linestrip"):
        pen.line(points.ravel().tolist(), fill=1, width=LINE_WIDTH)
    elif kind == "mask":
        canvas.paste(1, tuple(points.min(0).astype(int).tolist()), _embedded_mask(shape["mask"], size))
    else:
        raise ValueError(f"it has a shape of the unknown type {kind}")
    return np.asarray(canvas.convert("L")) > 0


def _embedded_mask(text: str, size: Size) -> Image.Image:
    try:
        with Image.open(io.BytesIO(base64.b64decode(text)), formats=["PNG"]) as patch:
            if patch.width * patch.height > 4 * size[0] * size[1]:
                raise ValueError("a mask is larger than its image")
            return Image.fromarray(np.asarray(patch.convert("L")) > 0)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError("a mask in it is damaged") from error
