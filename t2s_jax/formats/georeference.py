"""Where an image's pixels lie on the map, by its GeoTIFF tags or its world file."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats import tiff
from t2s_jax.formats.world_files import sidecars

_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _KEYS = 33550, 33922, 34264, 34735
_RASTER_TYPE, _PIXEL_IS_POINT, _GEOGRAPHIC_CRS, _PROJECTED_CRS, _USER_DEFINED = 1025, 2, 2048, 3072, 32767


class Georeference(NamedTuple):
    matrix: np.ndarray
    """[2, 3]: takes (x, y, 1), from the first pixel's outer corner, to the map."""
    epsg: int | None = None

    @property
    def pixel_area(self) -> float:
        return abs(float(self.matrix[0, 0] * self.matrix[1, 1] - self.matrix[0, 1] * self.matrix[1, 0]))

    def to_map(self, points: np.ndarray) -> np.ndarray:
        return points @ self.matrix[:, :2].T + self.matrix[:, 2]

    def to_pixels(self, points: np.ndarray) -> np.ndarray:
        return (points - self.matrix[:, 2]) @ np.linalg.inv(self.matrix[:, :2]).T


def georeference_of(image: Path) -> Georeference | None:
    """None also where it is not affine, or the image is stored turned."""
    header = tiff.header_of(image)
    if header is not None and header.orientation != 1:
        return None
    found = _in_tags({tag[0]: tag[3] for tag in header.geo_tags}) if header else None
    if found is None and (world := sidecars(image, ".tif").get(".tfw")):
        found = _in_world_file(world)
    return found if found and found.pixel_area > 0 else None


def _in_tags(tags: dict[int, Any]) -> Georeference | None:
    directory = tags.get(_KEYS, ())
    keys = {directory[i]: directory[i + 3] for i in range(4, len(directory) - 3, 4) if directory[i + 1] == 0}
    if len(tags.get(_TRANSFORMATION, ())) == 16:
        matrix = np.reshape(tags[_TRANSFORMATION], (4, 4))[:2, [0, 1, 3]]
    elif _PIXEL_SCALE in tags and len(tags.get(_TIE_POINTS, ())) == 6:
        (across, down, *_), (x, y, _, east, north, _) = tags[_PIXEL_SCALE], tags[_TIE_POINTS]
        matrix = np.array([[across, 0, east - x * across], [0, -down, north + y * down]])
    else:
        return None
    code = keys.get(_PROJECTED_CRS, keys.get(_GEOGRAPHIC_CRS, _USER_DEFINED))
    matrix = _from_corner(matrix) if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT else matrix
    return Georeference(matrix, None if code == _USER_DEFINED else int(code))


def _in_world_file(path: Path) -> Georeference:
    try:
        numbers = np.array(path.read_text("utf-8-sig").replace(",", ".").split(), float)
        return Georeference(_from_corner(numbers.reshape(3, 2).T))
    except ValueError as error:
        raise UserError(f"The world file {path} must hold six numbers. Correct or remove it.") from error


def _from_corner(from_centre: np.ndarray) -> np.ndarray:
    return np.column_stack([from_centre[:, :2], from_centre @ (-0.5, -0.5, 1)])
