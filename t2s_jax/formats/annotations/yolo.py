"""YOLO's polygons: a text file for each image, with a class and its outline on each line."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from t2s_jax.arithmetic import thinned
from t2s_jax.errors import UserError
from t2s_jax.formats.annotations.shapes import Drawing, Shape, traced
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import content_lines, read_text, read_yaml, well_formed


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


def yolo_drawing(path: str) -> Drawing:
    """Its names are the classes' numbers. An image without a file is all background."""
    objects = read_yolo(path) if path else ()
    return Drawing([Shape(str(identity), partial(_drawn, points)) for identity, points in objects])


def require_no_poses(paths: Sequence[str], class_file: str) -> None:
    """Their lines look like polygons. A sample of the files is judged as a whole."""
    try:
        lines = [line for path in thinned(paths, 50) for line in content_lines(read_text(path))]
        declared = class_file.lower().endswith((".yaml", ".yml")) and "kpt_shape" in read_yaml(class_file)
    except UserError:
        return  # it is reported when it is read
    if paths and (declared or _holds_poses(lines)):
        raise UserError(
            f"{paths[0]} holds YOLO's poses (boxes with key points), and no outlines. Export the labels for "
            "segmentation."
        )


def _holds_poses(lines: Sequence[str]) -> bool:
    """A pose is a box, then key points in it, each with or without a visibility of 0, 1 or 2."""
    try:
        rows = np.array([line.split()[1:] for line in lines], float)
    except ValueError:  # polygons differ in length
        return False
    if rows.ndim < 2 or rows.shape[1] < 7:
        return False
    centres = rows[:, None, :2]
    sides = rows[:, None, 2:4]
    rest = rows[:, 4:]
    flagged = rest.shape[1] % 3 == 0 and np.isin(rest[:, 2::3], (0, 1, 2)).all()
    if flagged and ((rest == 2).any() or rest.shape[1] % 2):
        return True
    if not flagged and rest.shape[1] % 2:
        return False
    points = rest.reshape(len(rows), -1, 3 if flagged else 2)[..., :2]
    seen = points.any(-1, keepdims=True)
    in_box = (~seen | (np.abs(points - centres) <= 0.55 * sides)).all((1, 2))
    low = np.where(seen, points, 1).min(1)
    high = np.where(seen, points, 0).max(1)
    # A polygon's first point is on its edge, and its second says nothing of its size.
    central = np.abs((low + high) / 2 - centres[:, 0]) <= (high - low) / 4
    fills_box = (central & (high - low >= 0.4 * sides[:, 0])).all(-1)
    return bool(in_box.mean() >= 0.9 and (flagged or fills_box.mean() >= 0.5))


def _drawn(points: np.ndarray, size: Size) -> np.ndarray:
    """With both edges, as Ultralytics fills it."""
    return traced(points * size[::-1], size)
