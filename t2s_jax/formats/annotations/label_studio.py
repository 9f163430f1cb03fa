"""Label Studio's JSON and JSON-MIN: a list of tasks, each with an image and what was drawn on it."""

import base64
import os
from functools import lru_cache, partial
from typing import Any
from urllib.parse import unquote

import numpy as np

from t2s_jax.formats.annotations import shapes
from t2s_jax.formats.annotations.coco import MOST_BYTES
from t2s_jax.formats.annotations.shapes import Drawing, Shape
from t2s_jax.formats.images.decoding import SUFFIXES
from t2s_jax.formats.sizes import Size, centred_resize
from t2s_jax.formats.text import as_name, composed, read_json, well_formed

Value = dict[str, Any]
"""A region's geometry, its labels, and the size of the image as it was shown."""


def label_studio_drawings(path: str) -> dict[str, Drawing]:
    """By the image's address."""
    return _read(path, os.stat(path).st_ctime_ns)


@lru_cache(maxsize=4)
def _read(path: str, changed: int) -> dict[str, Drawing]:
    tasks = read_json(path, MOST_BYTES, _compact)
    drawings = dict[str, Drawing]()
    with well_formed(path, "Label Studio's JSON"):
        tasks = tasks if isinstance(tasks, list) else [tasks]
        drawn = list(map(_values, tasks))
        has_outlines = any("height" not in each for values in drawn for each in values or ())
        for task, values in zip(tasks, drawn, strict=True):
            kept = [each for each in values or () if not (has_outlines and _is_converters_box(each))]
            drawing = Drawing(list(map(_shape, kept)), finished=values is not None, stretches=True)
            if (image := _image_of(task)) not in drawings or drawing.finished:
                drawings[image] = drawing
    return drawings


def _compact(entry: dict[str, Any]) -> dict[str, Any]:
    return entry | {"rle": bytes(entry["rle"])} if isinstance(entry.get("rle"), list) else entry


def _image_of(task: dict[str, Any]) -> str:
    for address in (each for each in task.get("data", task).values() if isinstance(each, str)):
        path = unquote(address.rpartition("?d=")[2].partition("?")[0])  # ?d= names a local file
        if os.path.splitext(path)[1].lower() in SUFFIXES:
            return composed(path).replace("\\", "/")
    raise ValueError(f"the task {task.get('id')} names no image")


def _values(task: dict[str, Any]) -> list[Value] | None:
    """Of the annotation that is marked as the truth, or else the last. None if there is none."""
    if "data" not in task:  # JSON-MIN
        found = [
            each | {"from_name": control}
            for control, regions in task.items()
            if isinstance(regions, list)
            for each in regions
            if isinstance(each, dict) and "original_width" in each
        ]
        return found if found or task.get("annotation_id") else None
    done = [each for each in task.get("annotations", ()) if not each.get("was_cancelled")]
    if not done:
        return None
    by_id: dict[object, Value] = {}  # a region's labels may be a second result with its id
    for number, result in enumerate(
        max(reversed(done), key=lambda each: bool(each.get("ground_truth")))["result"]
    ):
        if "original_width" in result:
            by_id.setdefault(result.get("id", number), {}).update(result | result["value"])
    return list(by_id.values())


def _is_converters_box(value: Value) -> bool:
    """Its import of COCO puts a box around each polygon. The box stays when the polygon is deleted."""
    return str(value.get("from_name")).endswith("_rectangles")


def _shape(value: Value) -> Shape:
    if not (names := [name for key in value if key.endswith("labels") for name in value[key]]):
        raise ValueError(f"the region {value.get('id', '')} has no label")
    is_box = "height" in value
    has_area = is_box or value.keys() & {"rle", "points", "radiusX", "imageDataURL"}
    if not has_area and "x" not in value:
        raise ValueError(f"a region of {names[0]} is no polygon, ellipse, brush stroke or bitmask")
    return Shape(as_name(names[0]), partial(_drawn, value) if has_area else None, is_box)


def _drawn(value: Value, size: Size) -> np.ndarray:
    """Places are in percent of the image's sides."""
    if "rle" in value:
        canvas = shapes.checked_size("A brush stroke", value["original_height"], value["original_width"])
        return centred_resize(_brush(value["rle"], canvas).view(np.uint8), size).view(bool)
    if "imageDataURL" in value:  # black on a transparent ground
        picture = shapes.decoded_png(base64.b64decode(value["imageDataURL"].rpartition(",")[2]), size)
        if not picture.has_transparency_data:
            raise ValueError("a bitmask has no transparent ground")
        alpha = centred_resize(np.asarray(picture.convert("RGBA"))[..., 3], size)
        return alpha > alpha.max() // 2
    pixels = np.array(size[::-1]) / 100
    if "points" in value:
        return shapes.filled([np.array(value["points"], float) * pixels], size)
    x = value["x"]
    y = value["y"]
    if "radiusX" in value:
        points = shapes.ellipse_points((x, y), (value["radiusX"], value["radiusY"]))
    else:
        points = shapes.box_points(x, y, x + value["width"], y + value["height"])
    return shapes.filled([shapes.rotated(points * pixels, value.get("rotation", 0), pixels * (x, y))], size)


def _brush(packed: bytes, size: Size) -> np.ndarray:
    """A stream of bits: a header, then runs of one repeated value or of several. The values are RGBA."""
    bits = format(int.from_bytes(packed), f"0{8 * len(packed)}b")
    place = 0

    def take(count: int) -> int:
        nonlocal place
        place += count
        if place > len(bits):
            raise ValueError("a brush stroke is cut short")
        return int(bits[place - count : place], 2)

    total = take(32)
    value_bits = take(5) + 1
    length_bits = [take(4) + 1 for _ in range(4)]
    if total != 4 * size[0] * size[1] or value_bits > 8:
        raise ValueError("a brush stroke does not fit its image")
    values = np.zeros(total, np.uint8)
    done = 0
    while done < total:
        repeats = take(1)
        length = take(length_bits[take(2)]) + 1
        values[done : done + length] = [take(value_bits) for _ in range(1 if repeats else length)]
        done += length
    alpha = values[3::4].reshape(size)
    return alpha > alpha.max() // 2
