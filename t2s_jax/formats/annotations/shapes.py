"""Labels that are drawn from outlines, as labelling tools export them."""

import io
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import cv2
import numpy as np
from PIL import Image

from t2s_jax.formats.images.decoding import require_small
from t2s_jax.formats.sizes import Size
from t2s_jax.packages import require


class Shape(NamedTuple):
    name: str
    draw: Callable[[Size], np.ndarray] | None
    """Gives bool [H, W]. None for what has no area, such as a point."""
    is_box: bool = False
    layer: int = 0
    """A higher one lies on top, where the tool has layers."""


class Drawing(NamedTuple):
    """One image's annotations, with later shapes on top of earlier ones."""

    shapes: list[Shape]
    size: Size = (0, 0)
    """The canvas that the shapes were drawn on. A side that the file does not give is 0."""
    finished: bool = True
    """False if the tool says that nobody has labelled the image."""
    split: str = ""
    stretches: bool = False
    """Whether the shapes fit any size, and were drawn on the upright image."""
    lists_all: bool = False
    """Whether the tool lists images that nobody has looked at, so that having no shapes tells nothing."""


MOST_OUTLINE = 10**7
"""Pixels along one polygon. Drawing takes memory in proportion."""


def checked_points(numbers: Any, size: Size) -> np.ndarray:
    """[N, 2] of (x, y)."""
    points = np.asarray(numbers, float).reshape(-1, 2)
    if not (np.abs(points) <= 10 * max(size)).all():
        raise ValueError("a point lies far outside its image")
    if np.abs(np.diff(points, axis=0)).sum() > MOST_OUTLINE:
        raise ValueError(f"an outline is longer than {MOST_OUTLINE} pixels")
    return points


def require_polygons() -> None:
    require("Drawing the outlines of COCO, CVAT and Label Studio", "pycocotools")


def filled(polygons: Iterable[Any], size: Size) -> np.ndarray:
    """The pixels inside any of the polygons, by COCO's rule."""
    require_polygons()
    from pycocotools import mask as coco_mask

    outlines = [checked_points(each, size).ravel().tolist() for each in polygons]
    if not (outlines := [each for each in outlines if len(each) >= 6]):
        return np.zeros(size, bool)
    return coco_mask.decode(coco_mask.merge(coco_mask.frPyObjects(outlines, *size))).view(bool)


def ellipse_points(centre: Any, radii: Any) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
    return np.add(centre, np.multiply(radii, np.stack([np.cos(angles), np.sin(angles)], 1)))


def box_points(left: float, top: float, right: float, bottom: float) -> np.ndarray:
    return np.array([(left, top), (right, top), (right, bottom), (left, bottom)], float)


def rotated(points: np.ndarray, degrees: float, pivot: Any) -> np.ndarray:
    """Clockwise, as the image is shown."""
    cos = np.cos(np.radians(degrees))
    sin = np.sin(np.radians(degrees))
    return (points - pivot) @ np.array([[cos, sin], [-sin, cos]]) + pivot


def traced(points: Any, size: Size) -> np.ndarray:
    """For an outline through pixels' centres, which belong to it."""
    corners = np.floor(checked_points(points, size) + 0.01).astype(np.int32)  # 19.99999 was 20
    return cv2.fillPoly(np.zeros(size, np.uint8), [corners], (1,)).view(bool)


def pasted(patch: np.ndarray, left: int, top: int, size: Size) -> np.ndarray:
    canvas = Image.new("1", (size[1], size[0]))
    canvas.paste(Image.fromarray(patch), (left, top))
    return np.asarray(canvas.convert("L")) > 0


def decoded_png(content: bytes, size: Size) -> Image.Image:
    """A mask that an annotation file holds, for an image of `size`."""
    try:
        with Image.open(io.BytesIO(content), formats=["PNG"]) as patch:
            if patch.width * patch.height > 4 * size[0] * size[1]:
                raise ValueError("a mask is larger than its image")
            return patch.copy()
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError("a mask in it is damaged") from error


def alternating(runs: Any, size: Size) -> np.ndarray:
    """Run lengths along the rows, which start outside the object."""
    runs = np.array(runs, np.int64)
    if runs.sum(dtype=float) != size[0] * size[1] or runs.min() < 0:
        raise ValueError("its run lengths do not add up to the image")
    return (np.arange(len(runs)) % 2 == 1).repeat(runs).reshape(size)


def checked_size(origin: str, height: Any, width: Any) -> Size:
    """A side that the file does not give is 0."""
    size = tuple(max(int(float(side or 0)), 0) for side in (height, width))
    require_small(origin, size)
    return size
