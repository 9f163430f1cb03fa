"""YOLO's polygons: a text file for each image, with a class and its outline on each line."""

from collections.abc import Iterator

import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats.shapes import filled
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import content_lines, read_text, well_formed


def read_yolo(path: str) -> list[tuple[int, np.ndarray]]:
    """Each object's class, and its points [N, 2] as shares of the width and height."""
    objects = []
    for line in content_lines(read_text(path)):
        with well_formed(path, "YOLO polygons"):
            identity, *numbers = map(float, line.split())
            if len(numbers) in (4, 5):
                raise UserError(f"{path} holds boxes, and no outlines. Export the labels for segmentation.")
            # An odd number ends with a model's confidence.
            points = np.reshape(numbers[: len(numbers) // 2 * 2], (-1, 2))
            if len(points) < 3 or not identity.is_integer() or identity < 0:
                raise ValueError("a line must be a class's number and three points or more")
            if not (np.abs(points - 0.5) <= 1).all():
                raise ValueError("its points must be shares of the image's sides, from 0 to 1")
            objects.append((int(identity), points))
    return objects


def yolo_regions(path: str, size: Size) -> Iterator[tuple[int, np.ndarray]]:
    with well_formed(path, "YOLO polygons"):
        for identity, points in read_yolo(path):
            yield identity, filled([points * size[::-1]], size)
