"""GeoJSON, one file for each image, as QuPath and QGIS save it."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats.annotations.coco import MOST_BYTES
from t2s_jax.formats.annotations.shapes import Drawing, Shape, filled
from t2s_jax.formats.images.georeference import LONGITUDE_AND_LATITUDE, georeference_of
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import as_name, read_json, well_formed

Polygon = list[np.ndarray]
"""The outer ring, and then the holes."""


def geojson_drawing(path: str, image: str = "") -> Drawing:
    """Places are on the map if `image` has a georeference, and otherwise its pixels."""
    content = read_json(path, MOST_BYTES)
    with well_formed(path, "GeoJSON"):
        features = content if isinstance(content, list) else content.get("features", [content])
        features = [each for each in features if each["geometry"]]
        named = [(_class_of(each, path), _polygons(each["geometry"])) for each in features]
        crs = None if isinstance(content, list) else _system_in(content)
    rings = [ring for _, polygons in named for polygon in polygons for ring in polygon]
    draw = partial(_drawn, _Placing(path, image, crs, np.concatenate(rings) if rings else np.zeros((1, 2))))
    return Drawing([Shape(name, partial(draw, polygons) if polygons else None) for name, polygons in named])


def _system_in(content: dict[str, Any]) -> str | None:
    """Only a code counts, since GDAL would take other text for a file's name or an address."""
    name = str(((content.get("crs") or {}).get("properties") or {}).get("name"))
    if name.endswith("CRS84"):
        return LONGITUDE_AND_LATITUDE
    code = re.search(r"EPSG:[\d.]*?:?(\d+)$", name)
    return code and f"EPSG:{code[1]}"


def _class_of(feature: dict[str, Any], path: str) -> str:
    properties = feature.get("properties") or {}
    for key in ("class", "classification", "label"):
        name = properties.get(key)
        if isinstance(name, dict):  # QuPath lists the parts of a derived class, and shows them as "A: B"
            name = name.get("name") or ": ".join(name.get("names", ()))
        if name not in (None, ""):
            return as_name(name)
    raise UserError(f"{path} has a feature without a class. Give each a `class`, or classify it in QuPath.")


def _polygons(geometry: dict[str, Any]) -> list[Polygon]:
    if geometry["type"] == "GeometryCollection":
        return [polygon for each in geometry["geometries"] for polygon in _polygons(each)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        return []
    polygons = [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]
    return [
        [np.array([point[:2] for point in ring], float).reshape(-1, 2) for ring in each]
        for each in polygons
        if each
    ]


class _Placing:
    """Takes a file's places to its image's pixels."""

    def __init__(self, path: str, image: str, crs: str | None, places: np.ndarray) -> None:
        self._path = path
        self._image = image
        self._middle = np.median(places, 0)[None]
        self._georeference = georeference_of(Path(image)) if image else None
        self._crs = crs

    def __call__(self, ring: np.ndarray, size: Size) -> np.ndarray:
        for to_pixels in self._readings():
            if _within(to_pixels(self._middle), size):
                return to_pixels(ring).round(2)
        wanted = (
            "in its coordinate system" if self._georeference else "in its pixels, as it has no georeference"
        )
        raise UserError(f"The features of {self._path} lie outside {self._image}. Save them {wanted}.")

    def _readings(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        """The first that puts the features on the image is taken."""
        if self._georeference is None:
            # QGIS lays an image without a georeference below its x axis.
            return [lambda places: places * (1, -1) if self._middle[0, 1] < 0 else places]
        systems = [self._crs, None, LONGITUDE_AND_LATITUDE] if self._georeference.is_on_earth else [None]
        return [partial(self._georeference.to_pixels, crs=each) for each in systems]


def _within(point: np.ndarray, size: Size) -> bool:
    return bool(((point >= -1) & (point <= np.add(size[::-1], 1))).all())


def _drawn(placing: _Placing, polygons: list[Polygon], size: Size) -> np.ndarray:
    inside = np.zeros(size, bool)
    for outer, *holes in polygons:
        inside |= filled([placing(outer, size)], size) & ~filled(
            [placing(hole, size) for hole in holes], size
        )
    return inside
