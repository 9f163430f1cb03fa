"""Labels that are drawn from outlines, as labelling tools export them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from t2s_jax.formats.sizes import Size
from t2s_jax.packages import require

Region = tuple[str, np.ndarray]
"""A class's name, and bool [H, W]."""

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
    require("Drawing the outlines of COCO and YOLO labels", "pycocotools")


def filled(polygons: Iterable[Any], size: Size) -> np.ndarray:
    """The pixels inside any of the polygons, by COCO's rule."""
    require_polygons()
    from pycocotools import mask as coco_mask

    outlines = [checked_points(each, size).ravel().tolist() for each in polygons]
    if not (outlines := [each for each in outlines if len(each) >= 6]):
        return np.zeros(size, bool)
    return coco_mask.decode(coco_mask.merge(coco_mask.frPyObjects(outlines, *size))).view(bool)
