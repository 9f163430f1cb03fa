"""The labelling tools' files: which are read, and how to tell them and the others from their two ends."""

import os
import re
from collections.abc import Callable
from typing import NamedTuple

from t2s_jax.formats.annotations.coco import coco_drawings
from t2s_jax.formats.annotations.cvat import cvat_drawings
from t2s_jax.formats.annotations.geojson import geojson_drawing
from t2s_jax.formats.annotations.label_studio import label_studio_drawings
from t2s_jax.formats.annotations.labelme import labelme_drawing
from t2s_jax.formats.annotations.shapes import Drawing
from t2s_jax.formats.annotations.supervisely import supervisely_drawing
from t2s_jax.formats.annotations.yolo import yolo_drawing
from t2s_jax.formats.text import decoded

PEEKED = 2**16
YOLO_LINE = re.compile(r"\s*\d+(\.0*)?([ \t]+-?[\d.]+(e-?\d+)?){4}")

OF_MANY_IMAGES: dict[str, Callable[[str], dict[str, Drawing]]] = {
    "coco": coco_drawings,
    "cvat": cvat_drawings,
    "label studio": label_studio_drawings,
}
OF_ONE_IMAGE: dict[str, Callable[[str], Drawing]] = {
    "geojson": geojson_drawing,
    "labelme": labelme_drawing,
    "supervisely": supervisely_drawing,
    "yolo": yolo_drawing,
}
FORMS = {
    "masks": "masks",
    "coco": "COCO annotations",
    "cvat": "CVAT annotations",
    "geojson": "GeoJSON files",
    "label studio": "Label Studio annotations",
    "labelme": "LabelMe files",
    "supervisely": "Supervisely files",
    "yolo": "YOLO polygons",
}


class _Sign(NamedTuple):
    suffixes: tuple[str, ...]
    pattern: str
    form: str
    """One of `FORMS`, or else what the file is, and which export to make of it."""


_JSON = (".json",)
_TABLES = (".csv", ".tsv")
_COCO_KEY = "(images|file_name|categories|image_id)"
_SIGNS = (
    _Sign(_JSON, r'"shapes"', "labelme"),
    _Sign((".geojson", ".json"), r'"type"\s*:\s*"Feature(Collection)?"', "geojson"),
    _Sign(_JSON, r'"(original_width|completed_by|was_cancelled|total_annotations)"', "label studio"),
    _Sign(_JSON, r'"classTitle"|\A(?=.*"size"\s*:\s*\{).*"objects"\s*:\s*\[\s*\]', "supervisely"),
    _Sign(_JSON, rf'\A(?>.*?"{_COCO_KEY}").*"(?!\1){_COCO_KEY}"', "coco"),
    _Sign((".xml",), r"\A(?>.*?<annotations>).*<(image|track|meta)\b", "cvat"),
    _Sign((".txt",), r"\A(\s*#[^\n]*\n)*" + YOLO_LINE.pattern, "yolo"),
    _Sign(_JSON + _TABLES, "shape_attributes|_via_", "from the VGG Image Annotator: export it as COCO"),
    _Sign(
        _TABLES,
        r'(?i:EncodedPixels)|[,;\t]"?\d+( \d+){5}',
        "a table of run lengths, which may count along rows or down columns: decode it to PNG masks",
    ),
    _Sign((".xml",), "<bndbox>", "Pascal VOC's boxes: export PNG masks, or polygons as COCO"),
    _Sign((".roi", ".shp", ".gpkg", ".qpdata", ".ilp"), "", "a tool's own file: export PNG or TIFF masks"),
    _Sign(
        (".json", ".jsonl", ".ndjson", ".xml", *_TABLES),
        r'(?i:polygon|vertices|vertex|segmentation|annotations?\b|\bbbox|xmin|"(points|regions|instances)")',
        "annotations of an unknown kind: export PNG masks, or COCO",
    ),
)
"""The first that fits says what a file is."""
SUFFIXES = frozenset(suffix for sign in _SIGNS for suffix in sign.suffixes)


def form_of(path: str) -> str | None:
    """One of `FORMS`, or what to do with a file that is not read. None if empty, and "" if no annotation."""
    try:
        with open(path, "rb") as stream:
            raw = stream.read(PEEKED)
            stream.seek(max(os.fstat(stream.fileno()).st_size - PEEKED, len(raw)))
            text = decoded(raw + stream.read(), "ignore")
    except OSError:
        return ""
    if not text.strip():
        return None
    suffix = os.path.splitext(path)[1].lower()
    signs = (each for each in _SIGNS if suffix in each.suffixes and re.search(each.pattern, text, re.DOTALL))
    return next((each.form for each in signs), "")


def drawing_of(form: str, path: str, entry: str = "", image: str = "") -> Drawing:
    """`entry` is the image's name in a file of many, and `image` its path."""
    if form == "geojson":
        return geojson_drawing(path, image)
    return OF_MANY_IMAGES[form](path)[entry] if form in OF_MANY_IMAGES else OF_ONE_IMAGE[form](path)
