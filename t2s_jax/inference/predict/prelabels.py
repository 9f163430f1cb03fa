"""Masks as labelling tools' own files, to be corrected there and read back."""

import itertools
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import cv2
import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.finding.class_names import background_in
from t2s_jax.formats.annotations.coco import OUR_DESCRIPTION
from t2s_jax.formats.annotations.tracing import as_one_ring, pieces_of
from t2s_jax.formats.images.georeference import LONGITUDE_AND_LATITUDE, Georeference

_NO_DATA = "__ignore__"
_LABELME_VERSION = "5.4.0"
_UNKNOWN_SYSTEM = 'LOCAL_CS["Unknown",UNIT["unknown",1]]'

CocoPart = dict[str, Any]
"""One image's size and annotations. A category's id is its class's position, plus 1."""


def coco_part(mask: np.ndarray, classes: Sequence[str]) -> CocoPart:
    """Only polygons, since Label Studio opens no run lengths."""
    annotations = [
        {
            "category_id": piece.value + 1,
            "segmentation": [as_one_ring(piece.rings()).ravel().tolist()],
            "area": int(piece.pixels.sum()),
            "bbox": [*piece.corner.tolist(), *piece.pixels.shape[::-1]],
            "iscrowd": 0,
        }
        for piece in pieces_of(mask, background_in(classes))
    ]
    return {"height": mask.shape[0], "width": mask.shape[1], "annotations": annotations}


def write_coco(file: IO[str], parts: Iterable[tuple[str, Sequence[str], CocoPart]]) -> None:
    """`parts` come with their images' names and their models' classes. One is in memory at a time."""
    images = []
    ids: dict[str, int] = {}
    count = 0
    file.write(f'{{"info": {{"description": "{OUR_DESCRIPTION}"}}, "licenses": [], "annotations": [')
    for number, (name, classes, part) in enumerate(parts, 1):
        images.append({"id": number, "file_name": name, "height": part["height"], "width": part["width"]})
        for index, each in enumerate(classes):
            if each and each not in ids and index != background_in(classes):
                ids[each] = next(
                    i for i in itertools.count(index + 1) if i not in {*ids.values(), IGNORE + 1}
                )
        for annotation in part["annotations"]:
            count += 1
            category = ids.setdefault(_name_of(annotation["category_id"] - 1, classes), IGNORE + 1)
            entry = {"id": count, "image_id": number} | annotation | {"category_id": category}
            file.write(("\n" if count == 1 else ",\n") + json.dumps(entry))
    categories = [{"id": key, "name": name, "supercategory": ""} for name, key in ids.items()]
    file.write(f'],\n"images": {json.dumps(images)},\n"categories": {json.dumps(categories)}}}\n')


def coco_parts_in(path: Path) -> dict[str, tuple[list[str], CocoPart]]:
    """What `write_coco` was given for a file, by the images' names."""
    content = json.loads(path.read_bytes())
    names = {each["id"]: each["name"] for each in content["categories"] if each["name"] != _NO_DATA}
    classes = [names.get(index + 1, "") for index in range(max(names, default=0))]
    parts = {each["id"]: each | {"annotations": []} for each in content["images"]}
    for annotation in content["annotations"]:
        del annotation["id"]
        parts[annotation.pop("image_id")]["annotations"].append(annotation)
    return {part["file_name"]: (classes, part) for part in parts.values()}


def as_labelme(mask: np.ndarray, classes: Sequence[str], image_path: str) -> dict[str, Any]:
    """LabelMe has no holes, but paints later shapes over earlier ones. So what lies in a hole comes later."""
    outlines = [(piece.value, piece.outline()) for piece in pieces_of(mask)]
    outlines.sort(key=lambda each: -cv2.contourArea(each[1]))
    background = background_in(classes)
    shapes = []
    covered = np.zeros(mask.shape, np.uint8)
    for value, outline in outlines:
        if value == background and not covered[outline[0, 1], outline[0, 0]]:
            continue
        cv2.fillPoly(covered, [outline.astype(np.int32)], (1,))
        points = _without_repeats(np.resize(outline, (max(len(outline), 3), 2))).tolist()
        shapes.append(
            {
                "label": _name_of(value, classes),
                "points": points,
                "group_id": None,
                "shape_type": "polygon",
                "flags": {},
            }
        )
    size = {"imageHeight": mask.shape[0], "imageWidth": mask.shape[1]}
    return {
        "version": _LABELME_VERSION,
        "flags": {},
        "shapes": shapes,
        "imagePath": image_path,
        "imageData": None,
    } | size


def _without_repeats(outline: np.ndarray) -> np.ndarray:
    """LabelMe drops a point that equals the first, so such points are moved within their pixel."""
    points = outline.astype(float)
    repeats = np.flatnonzero((points == points[0]).all(-1))
    points[repeats, repeats % 2] += np.arange(len(repeats)) / (2 * len(repeats))
    return points


def as_geojson(
    mask: np.ndarray, classes: Sequence[str], palette: np.ndarray, georeference: Georeference | None
) -> dict[str, Any]:
    """On the map if there is a `georeference`, and otherwise in pixels, as QuPath has them."""
    features = []
    code = georeference.crs.to_epsg(confidence_threshold=90) if georeference and georeference.crs else None
    # Without a code, other programs take the places for longitude and latitude.
    system = LONGITUDE_AND_LATITUDE if georeference and georeference.is_on_earth and not code else None
    for piece in pieces_of(mask, background_in(classes)):
        rings = [georeference.to_map(ring, system) if georeference else ring for ring in piece.rings()]
        name = _name_of(piece.value, classes)
        for_qupath = {
            "objectType": "annotation",
            "classification": {"name": name, "color": palette[piece.value].tolist()},
        }
        geometry = {"type": "Polygon", "coordinates": [_closed(ring, not i) for i, ring in enumerate(rings)]}
        features.append({"type": "Feature", "geometry": geometry, "properties": {"class": name} | for_qupath})
    content: dict[str, Any] = {"type": "FeatureCollection"}
    if georeference and not system:
        stated = f"urn:ogc:def:crs:EPSG::{code}" if code else _UNKNOWN_SYSTEM
        content["crs"] = {"type": "name", "properties": {"name": stated}}
    return content | {"features": features}


def _closed(ring: np.ndarray, is_outer: bool) -> list[list[float]]:
    """An outer ring goes anticlockwise and a hole clockwise, as RFC 7946 has it."""
    x, y = (ring - ring[0]).T
    anticlockwise = (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() > 0
    ring = ring if anticlockwise == is_outer else ring[::-1]
    return [*ring.tolist(), ring[0].tolist()]


def _name_of(value: int, classes: Sequence[str]) -> str:
    return _NO_DATA if value == IGNORE else classes[value]
