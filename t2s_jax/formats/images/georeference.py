"""Where an image's pixels lie on the map, and which hold no data, as GDAL reads its tags and side files.

rasterio is imported only for an image that has such tags or files.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from t2s_jax.errors import UserError
from t2s_jax.formats.images import tiff
from t2s_jax.formats.sizes import Size
from t2s_jax.formats.text import read_text
from t2s_jax.packages import require

LONGITUDE_AND_LATITUDE = "OGC:CRS84"
_FROM_THE_EARTHS_CENTRE = "EPSG:4978"
_MEASURED_POINTS = 17
"""Along each side of an image. Between them a pixel's area is interpolated."""
_NEGLIGIBLE_DISTORTION = 0.0025
"""Where a map's own areas are this close to the truth, as UTM's are, they are kept."""


@dataclass(frozen=True, eq=False)
class Georeference:
    matrix: np.ndarray
    """[2, 3]: takes (x, y, 1), from the first pixel's outer corner, to the map."""
    crs: Any
    """rasterio's coordinate system, or None where no file states one."""
    size: Size

    @property
    def is_on_earth(self) -> bool:
        return self.crs is not None and (self.crs.is_geographic or self.crs.is_projected)

    @property
    def area_unit(self) -> str:
        return "m²" if self.is_on_earth else "map units²"

    def to_map(self, points: np.ndarray, crs: str | None = None) -> np.ndarray:
        """From pixels [N, 2] to the image's own coordinate system, or to `crs`."""
        places = points @ self.matrix[:, :2].T + self.matrix[:, 2]
        return places if crs is None else _reprojected(places, self.crs, crs)[:, :2]

    def to_pixels(self, places: np.ndarray, crs: str | None = None) -> np.ndarray:
        """The inverse of `to_map`."""
        places = places if crs is None else _reprojected(places, crs, self.crs)[:, :2]
        return (places - self.matrix[:, 2]) @ np.linalg.inv(self.matrix[:, :2]).T

    def pixel_areas(self, rows: range, columns: range) -> np.ndarray | float:
        """In `area_unit`: each pixel's area on the ground, [rows, columns], or one for all."""
        areas = self._measured_areas
        if isinstance(areas, float):
            return areas
        by_row = RegularGridInterpolator([self._measured_along(0)], areas)(np.add(rows, 0.5)[:, None])
        by_column = RegularGridInterpolator([self._measured_along(1)], by_row.T)
        return by_column(np.add(columns, 0.5)[:, None]).T

    def as_side_file(self) -> str:
        """The content of a `.aux.xml`, by which GDAL and QGIS place an image of any format."""
        (across, shear, east), (tilt, down, north) = self.matrix.tolist()
        numbers = ", ".join(map(repr, (east, across, shear, north, tilt, down)))
        system = "" if self.crs is None else f"<SRS>{escape(self.crs.to_wkt())}</SRS>"
        return f"<PAMDataset>{system}<GeoTransform>{numbers}</GeoTransform></PAMDataset>\n"

    def _measured_along(self, axis: int) -> np.ndarray:
        return np.linspace(0.49, self.size[axis] - 0.49, _MEASURED_POINTS)

    @cached_property
    def _measured_areas(self) -> np.ndarray | float:
        (across, shear), (tilt, down) = self.matrix[:, :2].tolist()
        on_the_map = abs(across * down - shear * tilt)
        if not self.is_on_earth:
            return on_the_map
        centres = np.stack(np.meshgrid(self._measured_along(1), self._measured_along(0)), -1).reshape(-1, 2)
        left, right, top, bottom = (
            _reprojected(self.to_map(centres + step), self.crs, _FROM_THE_EARTHS_CENTRE)
            for step in ((-0.4, 0), (0.4, 0), (0, -0.4), (0, 0.4))
        )
        on_the_ground = np.linalg.norm(np.cross(right - left, bottom - top), axis=-1) / 0.8**2
        if self.crs.is_projected:
            in_metres = on_the_map * self.crs.linear_units_factor[1] ** 2
            if np.abs(on_the_ground / in_metres - 1).max() < _NEGLIGIBLE_DISTORTION:
                return in_metres
        return np.nan_to_num(on_the_ground, posinf=0).reshape(_MEASURED_POINTS, _MEASURED_POINTS)


def georeference_of(image: Path) -> Georeference | None:
    """None also where it is not affine, or the image is stored turned."""
    header = tiff.header_of(image)
    beside = side_files(image)
    if not _is_a_map(header, beside) or (header is not None and header.orientation != 1):
        return None
    with _opened(image) as raster:
        transform = raster.transform
        if transform.is_identity and "world" in beside:
            transform = _in_world_file(beside["world"])
        if transform.is_identity or transform.is_degenerate:
            return None
        crs = raster.crs or (_in_projection_file(beside["projection"]) if "projection" in beside else None)
        return Georeference(np.reshape(transform[:6], (2, 3)), crs, raster.shape)


def side_files(image: Path) -> dict[str, Path]:
    """Those that are beside the image: its `world` file, `projection`, `auxiliary` XML, and `mask`."""
    endings = {
        "world": (world_ending(image.suffix), f"{image.suffix}w", ".wld"),
        "projection": (".prj",),
        "auxiliary": (f"{image.suffix}.aux.xml",),
        "mask": (f"{image.suffix}.msk",),
    }
    found = {}
    for kind, some in endings.items():
        names = (image.stem + each for ending in some for each in (ending, ending.lower(), ending.upper()))
        if name := next((each for each in dict.fromkeys(names) if _exists(image.with_name(each))), None):
            found[kind] = image.with_name(name)
    return found


def world_ending(suffix: str) -> str:
    return f"{suffix[:2]}{suffix[-1:]}w".lower()


def may_be_masked(image: Path) -> bool:
    """Whether a map's alpha band, or a mask, may say that some pixels hold no data."""
    header = tiff.header_of(image)
    if header is not None and header.has_mask:
        return True
    may_have_alpha = header.has_alpha if header else image.suffix.lower() in (".png", ".webp", ".jp2")
    beside = side_files(image)
    return "mask" in beside or (may_have_alpha and _is_a_map(header, beside))


def masked_pixels(image: Path, window: tuple[range, range] | None = None) -> np.ndarray | None:
    """bool [rows, columns]: where the alpha band or the mask says that there is no data. None if nowhere."""
    if not may_be_masked(image):
        return None
    with _opened(image) as raster:
        flags = {flag.name for flag in raster.mask_flag_enums[0]}
        alphas = [band for band, use in enumerate(raster.colorinterp, 1) if use.name == "alpha"]
        spans = window and tuple((each.start, each.stop) for each in window)
        if "per_dataset" in flags and "alpha" not in flags:
            masked = raster.read_masks(1, window=spans) == 0
        elif alphas:
            alpha = raster.read(alphas[0], window=spans)
            masked = alpha == 0
            # GDAL calls a fourth band alpha, whatever it holds. A true one is nearly all clear or opaque.
            masked &= (masked | (alpha == alpha.max())).mean() > 0.9
        else:
            return None
    return masked if masked.any() else None


def _is_a_map(header: tiff.Header | None, beside: dict[str, Path]) -> bool:
    return bool((header and header.geo_tags) or beside.keys() & {"world", "auxiliary"})


def _exists(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # the name is too long to be a file's
        return False


@contextmanager
def _opened(image: Path) -> Iterator[Any]:
    require(f"The georeference of {image}", "rasterio")
    import rasterio

    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    try:
        with rasterio.open(image.absolute()) as raster:
            yield raster
    except (rasterio.errors.RasterioError, UnicodeError) as error:
        raise UserError(f"Cannot read the georeference of {image}: {error}. Save it again.") from error


def _in_world_file(path: Path) -> Any:
    """GDAL passes over a faulty one in silence."""
    from affine import loadsw

    try:
        return loadsw(read_text(path).replace(",", "."))
    except ValueError as error:
        raise UserError(f"The world file {path} must hold six numbers. Correct or remove it.") from error


def _in_projection_file(path: Path) -> Any:
    from rasterio.crs import CRS

    try:
        return CRS.from_wkt(read_text(path).strip())
    except ValueError as error:
        raise UserError(f"{path} holds no coordinate system as WKT. Correct or remove it.") from error


def _reprojected(places: np.ndarray, source: Any, destination: Any) -> np.ndarray:
    """[N, 3], with the height last. Places that the destination cannot hold are infinite."""
    from rasterio._err import CPLE_BaseError
    from rasterio.warp import transform

    try:
        return np.transpose(transform(source, destination, *places.T, np.zeros(len(places))))
    except CPLE_BaseError:
        if len(places) == 1:
            return np.full((1, 3), np.inf)
        return np.concatenate([_reprojected(each[None], source, destination) for each in places])
