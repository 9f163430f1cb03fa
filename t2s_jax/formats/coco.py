"""COCO's JSON: polygons and run lengths for many images in one file."""

import os
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats.images import require_small
from t2s_jax.formats.shapes import Region, filled
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import as_name, composed, read_json, well_formed

MOST_BYTES = 10**9


class Annotation(NamedTuple):
    image: Any
    category: Any
    outline: Any
    """Polygons, or a dict of run lengths."""


class Coco(NamedTuple):
    path: str
    names: dict[Any, str]
    """Of the categories in use, by id, in their order."""
    images: dict[str, tuple[Size, list[Annotation]]]
    """By file name. A side that the file does not give is 0."""

    def regions(self, file_name: str, size: Size) -> Iterator[Region]:
        with well_formed(self.path, f"COCO, at {file_name}"):
            for _, category, outline in self.images[file_name][1]:
                region = _runs(outline, size) if isinstance(outline, dict) else filled(outline, size)
                yield self.names[category], region


def read_coco(path: str) -> Coco:
    return _read(path, os.stat(path).st_ctime_ns)


def run_lengths(text: str) -> list[int]:
    """Unpacks COCO's string. pycocotools would trust it, and read past the end of a damaged one."""
    runs: list[int] = []
    value = shift = 0
    for code in (ord(letter) - 48 for letter in text):
        if not 0 <= code < 64 or shift > 35:
            raise ValueError("its run lengths are damaged")
        value, shift = value | (code & 31) << shift, shift + 5
        if not code & 32:
            runs.append(value - (bool(code & 16) << shift) + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs


@lru_cache(maxsize=4)
def _read(path: str, changed: int) -> Coco:
    content = read_json(path, MOST_BYTES, _compact)
    with well_formed(path, "COCO"):
        names = {_key(each["id"]): as_name(each["name"]) for each in content["categories"]}
        by_image, used = defaultdict(list), set()
        for each in content["annotations"]:
            if not isinstance(each, Annotation) or not each.outline:
                raise UserError(
                    f"{path} has annotations with no `segmentation`, such as boxes. Export polygons or masks."
                )
            by_image[each.image].append(each)
            used.add(each.category)
        images = {
            composed(each["file_name"]).replace("\\", "/"): (
                _size(path, each),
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
        return Coco(path, {key: names[key] for key in sorted(used, key=lambda k: (len(k), k))}, images)


def _compact(entry: dict[str, Any]) -> Any:
    """Lists of Python's floats would take ten times the file's size."""
    if "image_id" not in entry or "segmentation" not in entry:
        return entry
    outline = entry["segmentation"]
    if isinstance(outline, list) and outline:
        outline = [
            np.array(each, np.float32) for each in (outline if isinstance(outline[0], list) else [outline])
        ]
    return Annotation(_key(entry["image_id"]), _key(entry["category_id"]), outline)


def _key(identity: Any) -> str:
    return str(identity).removesuffix(".0")


def _size(path: str, image: dict[str, Any]) -> Size:
    size = tuple(max(int(float(image.get(side) or 0)), 0) for side in ("height", "width"))
    require_small(f"{image['file_name']} in {path}", size)
    return size


def _runs(outline: dict[str, Any], size: Size) -> np.ndarray:
    counts = outline["counts"]
    runs = np.array(run_lengths(counts) if isinstance(counts, str) else counts, np.int64)
    if tuple(outline["size"]) != tuple(size) or runs.sum(dtype=float) != size[0] * size[1] or runs.min() < 0:
        raise ValueError("its run lengths do not add up to the image")
    return (np.arange(len(runs)) % 2 == 1).repeat(runs).reshape(size[::-1]).T
