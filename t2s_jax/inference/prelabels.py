"""Masks as labelling tools' own files, to be corrected there and read back."""

import json
from collections.abc import Iterable, Sequence
from typing import IO, Any

import cv2
import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.finding.class_names import background_in
from t2s_jax.datasets.label_spaces import display_palette
from t2s_jax.formats.georeference import Georeference
from t2s_jax.formats.tracing import as_one_ring, pieces_of

_NO_DATA = "__ignore__"
_LABELME_VERSION = "5.4.0"


def coco_part(mask: np.ndarray, classes: Sequence[str]) -> dict[str, Any]:
    """One image's share of `write_coco`. Only polygons, since Label Studio opens no run lengths."""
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


def write_coco(file: IO[str], parts: Iterable[tuple[str, dict[str, Any]]], classes: Sequence[str]) -> None:
    """`parts` come with their images' names. One is in memory at a time."""
    images, count, names = (
        [],
        0,
        {i + 1: name for i, name in enumerate(classes) if i != background_in(classes)},
    )
    file.write('{"info": {"description": "Predicted by t2s-jax"}, "licenses": [], "annotations": [')
    for number, (name, part) in enumerate(parts, 1):
        images.append({"id": number, "file_name": name, "height": part["height"], "width": part["width"]})
        for annotation in part["annotations"]:
            count += 1
            names.setdefault(annotation["category_id"], _NO_DATA)
            file.write(
                ("\n" if count == 1 else ",\n") + json.dumps({"id": count, "image_id": number} | annotation)
            )
    categories = [{"id": key, "name": name, "supercategory": ""} for key, name in names.items()]
    file.write(f'],\n"images": {json.dumps(images)},\n"categories": {json.dumps(categories)}}}\n')


def as_labelme(mask: np.ndarray, classes: Sequence[str], image_path: str) -> dict[str, Any]:
    """LabelMe has no holes, but paints later shapes over earlier ones. So what lies in a hole comes later."""
    outlines = [(piece.value, piece.outline()) for piece in pieces_of(mask)]
    outlines.sort(key=lambda each: -cv2.contourArea(each[1]))
    background, shapes, covered = background_in(classes), [], np.zeros(mask.shape, np.uint8)
    for value, outline in outlines:
        if value == background and not covered[outline[0, 1], outline[0, 0]]:
            continue
        cv2.fillPoly(covered, [outline.astype(np.int32)], (1,))
        points = np.resize(outline, (max(len(outline), 3), 2)).astype(float).tolist()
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


def as_geojson(mask: np.ndarray, classes: Sequence[str], georeference: Georeference | None) -> dict[str, Any]:
    """On the map if there is a `georeference`, and otherwise in pixels, as QuPath has them."""
    features, palette = [], display_palette(classes)
    for piece in pieces_of(mask, background_in(classes)):
        rings = [georeference.to_map(ring) if georeference else ring for ring in piece.rings()]
        name = _name_of(piece.value, classes)
        for_qupath = {
            "objectType": "annotation",
            "classification": {"name": name, "color": palette[piece.value].tolist()},
        }
        geometry = {"type": "Polygon", "coordinates": [_closed(ring, not i) for i, ring in enumerate(rings)]}
        features.append({"type": "Feature", "geometry": geometry, "properties": {"class": name} | for_qupath})
    content: dict[str, Any] = {"type": "FeatureCollection"}
    if georeference and georeference.epsg:
        content["crs"] = {
            "type": "name",
            "properties": {"name": f"urn:ogc:def:crs:EPSG::{georeference.epsg}"},
        }
    return content | {"features": features}


def _closed(ring: np.ndarray, is_outer: bool) -> list[list[float]]:
    """An outer ring goes anticlockwise and a hole clockwise, as RFC 7946 has it."""
    anticlockwise = cv2.contourArea((ring - ring[0]).astype(np.float32), oriented=True) > 0
    ring = ring if anticlockwise == is_outer else ring[::-1]
    return [*ring.tolist(), ring[0].tolist()]


def _name_of(value: int, classes: Sequence[str]) -> str:
    return _NO_DATA if value == IGNORE else classes[value]
