"""CVAT's annotations.xml, in the format "CVAT for images"."""

import os
from functools import lru_cache, partial
from xml.etree.ElementTree import Element, ParseError, parse

import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats.annotations import shapes
from t2s_jax.formats.annotations.shapes import Drawing, Shape
from t2s_jax.formats.images.decoding import require_small
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import as_name, composed, require_at_most, well_formed

_WITH_AREA = ("polygon", "mask", "ellipse", "box")


def cvat_drawings(path: str) -> dict[str, Drawing]:
    """By the image's name."""
    return _read(path, os.stat(path).st_ctime_ns)


@lru_cache(maxsize=4)
def _read(path: str, changed: int) -> dict[str, Drawing]:
    require_at_most(path)
    with well_formed(path, "CVAT's XML"):
        try:
            root = parse(path).getroot()
        except ParseError as error:
            raise ValueError(error) from error
        if root.find("track") is not None:
            raise UserError(f'{path} holds the tracks of a video. Export it as "CVAT for images".')
        drawings = {composed(each.attrib["name"]): _drawing(path, each) for each in root.findall("image")}
        if len(drawings) < len(root.findall("image")):
            raise ValueError("two images have one name; export each task or subset alone")
        return drawings


def _drawing(path: str, image: Element) -> Drawing:
    drawn = [
        Shape(
            as_name(each.attrib["label"]),
            partial(_drawn, each) if each.tag in _WITH_AREA else None,
            each.tag == "box",
            int(each.get("z_order", 0)),
        )
        for each in image
        if each.tag != "tag"
    ]
    size = shapes.checked_size(path, image.get("height"), image.get("width"))
    return Drawing(drawn, size, split=image.get("subset", ""), lists_all=True)


def _drawn(shape: Element, size: Size) -> np.ndarray:
    def numbers(*names: str) -> list[float]:
        return [float(shape.attrib[name]) for name in names]

    if shape.tag == "polygon":
        return shapes.filled([shape.attrib["points"].replace(";", ",").split(",")], size)
    if shape.tag == "mask":
        left, top, width, height = map(int, numbers("left", "top", "width", "height"))
        require_small("A mask of CVAT's", (height, width))
        patch = shapes.alternating([int(run) for run in shape.attrib["rle"].split(",")], (height, width))
        return shapes.pasted(patch, left, top, size)
    if shape.tag == "box":
        points = shapes.box_points(*numbers("xtl", "ytl", "xbr", "ybr"))
    else:
        points = shapes.ellipse_points(numbers("cx", "cy"), numbers("rx", "ry"))
    return shapes.filled([shapes.rotated(points, float(shape.get("rotation", 0)), points.mean(0))], size)
