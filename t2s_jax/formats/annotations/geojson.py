"""GeoJSON, one file for each image, as QuPath and QGIS save it."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats.annotations.coco import MOST_BYTES
from t2s_jax.formats.annotations.shapes import Drawing, Shape, filled
from t2s_jax.formats.images.georeference import LONGITUDE_AND_LATITUDE, georeference_of
from t2s_jax.formats.images.windows import Window
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import as_name, read_json, well_formed
from t2s_jax.packages import require

Polygon = list[np.ndarray]
"""The outer ring, and then the holes."""


class Feature(NamedTuple):
    name: str
    polygons: list[Polygon]
    """In the image's pixels."""
    bounds: tuple[float, ...]
    """Left, top, right and bottom."""


def geojson_drawing(path: str, image: str = "") -> Drawing:
    """Places are on the map if `image` has a georeference, and otherwise its pixels."""
    named, placing = _read(path, image)
    return Drawing(
        [Shape(name, partial(_drawn, placing, polygons) if polygons else None) for name, polygons in named]
    )


def placed_features(path: str, image: str, size: Size) -> list[Feature]:
    """Those with an area, for `drawing_in`."""
    named, placing = _read(path, image)
    features = []
    for name, polygons in named:
        placed = [[placing(ring, size) for ring in polygon] for polygon in polygons]
        if placed and len(points := np.concatenate([polygon[0] for polygon in placed])):
            features.append(Feature(name, placed, (*points.min(0), *points.max(0))))
    return features


def drawing_in(window: Window, features: list[Feature]) -> Drawing:
    def is_in_view(left: float, top: float, right: float, bottom: float) -> bool:
        rows, columns = window.spans
        return left < columns.stop and right > columns.start and top < rows.stop and bottom > rows.start

    def draw(feature: Feature, size: Size) -> np.ndarray:
        from rasterio import Affine
        from rasterio.features import rasterize

        shapes = [{"type": "Polygon", "coordinates": [x.tolist() for x in each]} for each in feature.polygons]
        return (
            rasterize(shapes, size, transform=Affine.translation(window.left, window.top), dtype="uint8") > 0
        )

    require("Reading GeoJSON in tiles", "rasterio")
    return Drawing([Shape(each.name, partial(draw, each)) for each in features if is_in_view(*each.bounds)])


def _read(path: str, image: str) -> tuple[list[tuple[str, list[Polygon]]], "_Placing"]:
    content = read_json(path, MOST_BYTES)
    with well_formed(path, "GeoJSON"):
        features = content if isinstance(content, list) else content.get("features", [content])
        features = [each for each in features if each["geometry"]]
        named = [(_class_of(each, path), _polygons(each["geometry"])) for each in features]
        crs = None if isinstance(content, list) else _system_in(content)
    rings = [ring for _, polygons in named for polygon in polygons for ring in polygon]
    return named, _Placing(path, image, crs, np.concatenate(rings) if rings else np.zeros((1, 2)))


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
        self._y_runs_up = places[:, 1].mean() < 0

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
            return [lambda places: places * (1, -1) if self._y_runs_up else places]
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
