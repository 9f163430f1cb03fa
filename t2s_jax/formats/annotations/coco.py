"""COCO's JSON: polygons and run lengths for many images in one file."""

import os
from collections import defaultdict
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats.annotations.shapes import (
    Drawing,
    Shape,
    alternating,
    box_points,
    checked_size,
    filled,
)
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import as_name, composed, read_json, well_formed

MOST_BYTES = 10**9
OUR_DESCRIPTION = "Predicted by t2s-jax"


class Annotation(NamedTuple):
    image: Any
    category: Any
    outline: Any
    """Polygons, or a dict of run lengths."""
    is_crowd: bool = False
    is_box: bool = False


class Coco(NamedTuple):
    path: str
    names: dict[Any, str]
    """Of the categories in use, by id, in their order."""
    images: dict[str, tuple[Size, list[Annotation]]]
    """By file name. A side that the file does not give is 0."""
    by_label_studio: bool = False
    is_ours: bool = False

    def drawing(self, file_name: str) -> Drawing:
        """Label Studio lists unlabelled images too, and stretches its outlines to the unrotated pixels."""
        size = self.images[file_name][0]
        annotations = self._crowds_first(file_name)
        shapes = [
            Shape(self.names[each.category], partial(_drawn, each.outline, size), each.is_box)
            for each in annotations
        ]
        stretches = self.by_label_studio and not any(isinstance(each.outline, dict) for each in annotations)
        finished = bool(shapes) or not self.by_label_studio
        return Drawing(shapes, size, finished, stretches=stretches, lists_all=not self.is_ours)

    def _crowds_first(self, file_name: str) -> list[Annotation]:
        return sorted(self.images[file_name][1], key=lambda each: not each.is_crowd)


def coco_drawings(path: str) -> dict[str, Drawing]:
    return _drawings(path, os.stat(path).st_ctime_ns)


@lru_cache(maxsize=4)
def _drawings(path: str, changed: int) -> dict[str, Drawing]:
    file = read_coco(path)
    return {name: file.drawing(name) for name in file.images}


def read_coco(path: str) -> Coco:
    return _read(path, os.stat(path).st_ctime_ns)


def run_lengths(text: str) -> list[int]:
    """Unpacks COCO's string. pycocotools would trust it, and read past the end of a damaged one."""
    runs: list[int] = []
    value = shift = 0
    for code in (ord(letter) - 48 for letter in text):
        if not 0 <= code < 64 or shift > 35:
            raise ValueError("its run lengths are damaged")
        value = value | (code & 31) << shift
        shift = shift + 5
        if not code & 32:
            runs.append(value - (bool(code & 16) << shift) + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs


@lru_cache(maxsize=4)
def _read(path: str, changed: int) -> Coco:
    content = read_json(path, MOST_BYTES, _compact)
    with well_formed(path, "COCO"):
        names = {_key(each["id"]): as_name(each["name"]) for each in content["categories"]}
        by_image = defaultdict(list)
        used = set()
        for each in content["annotations"]:
            if not isinstance(each, Annotation):
                raise UserError(
                    f"{path} has annotations with no `segmentation`, such as boxes. Export polygons or masks."
                )
            by_image[each.image].append(each)
            used.add(each.category)
        images = {
            composed(each["file_name"]).replace("\\", "/"): (
                checked_size(f"{each['file_name']} in {path}", each.get("height"), each.get("width")),
                by_image.pop(_key(each["id"]), []),
            )
            for each in content["images"]
        }
        if len(images) < len(content["images"]) or len({each["id"] for each in content["images"]}) < len(
            images
        ):
            raise ValueError("two images have one id or one file name")
        for kind, unknown in (("image", by_image.keys()), ("category", used - names.keys())):
            if unknown:
                raise ValueError(f"it does not list the {kind} {next(iter(unknown))}")
        names = {key: names[key] for key in sorted(used, key=lambda k: (len(k), k))}
        maker = str(content.get("info"))
        return Coco(path, names, images, "Label Studio" in maker, OUR_DESCRIPTION in maker)


def _compact(entry: dict[str, Any]) -> Any:
    """Lists of Python's floats would take ten times the file's size."""
    if "image_id" not in entry or not (entry.get("segmentation") or entry.get("bbox")):
        return entry
    outline = entry.get("segmentation")
    if is_box := not outline or outline == [[]]:
        left, top, width, height = map(float, entry["bbox"])
        outline = box_points(left, top, left + width, top + height).ravel().tolist()
    if isinstance(outline, list):
        outline = [
            np.array(each, np.float32) for each in (outline if isinstance(outline[0], list) else [outline])
        ]
    is_crowd = entry.get("iscrowd") in (1, "1")
    return Annotation(_key(entry["image_id"]), _key(entry["category_id"]), outline, is_crowd, is_box)


def _key(identity: Any) -> str:
    return str(identity).removesuffix(".0")


def _drawn(outline: Any, canvas: Size, size: Size) -> np.ndarray:
    if not isinstance(outline, dict):
        stretch = np.divide(size, canvas)[::-1] if all(canvas) else 1
        return filled((np.reshape(each, (-1, 2)) * stretch for each in outline), size)
    if tuple(outline["size"]) != tuple(size):
        raise ValueError("its run lengths do not add up to the image")
    counts = outline["counts"]
    return alternating(run_lengths(counts) if isinstance(counts, str) else counts, size[::-1]).T
