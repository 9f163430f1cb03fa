"""What a TIFF's pages are, and how large its pixels, as microscopes, scanners and tifffile write that."""

import re
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.formats.images.spacing import Spacing

_MOST_CHANNELS = 16
_UNITS = {"micron": "µm", "um": "µm", "\\u00B5m": "µm", "µm": "µm", "nm": "nm", "mm": "mm"}


class Layout(NamedTuple):
    frames: list[tuple[int, ...]]
    """The planes that hold each frame's bands. Overviews and thumbnails are no frames."""
    planes: str = "pages"
    """`pages`; `contiguous`, where all follow one page's header; or `rows`, where each page is a row."""


def layout_of(file: Any) -> Layout:
    """`file` is an open `tifffile.TiffFile`."""
    if len(file.pages) == 1 and (file.imagej_metadata or {}).get("images", 1) == 1:
        return Layout([(0,)])
    first = file.series[0]
    if len(file.pages) == 1:  # as ImageJ saves over 4 GB
        return Layout(_frames(first, np.arange(first.size // first.keyframe.size)), "contiguous")
    if first.axes == "QYX" and first.shape[2] <= _MOST_CHANNELS < min(first.shape[:2]):
        return Layout([(0,)], "rows")
    is_slide = file.is_svs or file.is_ndpi or file.is_scn or file.is_qpi or file.is_bif or file.is_philips
    others = (
        [] if is_slide else [x for x in file.series[1:] if not (x.keyframe.is_reduced or x.keyframe.is_mask)]
    )
    return Layout(
        [x for each in (first, *others) for x in _frames(each, [page.index for page in each.pages])]
    )


def spacing_in(file: Any) -> Spacing | None:
    """Dots per inch do not count, since most programs write some."""
    page = file.pages.first
    if file.is_svs and (found := re.search(r"MPP = ([\d.]+)", page.description)):
        return Spacing(float(found[1]), float(found[1]), "µm")
    if file.is_ome and (sizes := dict(re.findall(r'PhysicalSize(\w+)="([^"]+)"', page.description)[::-1])):
        unit = _UNITS.get(sizes.get("XUnit", "µm"))
        if unit and sizes.keys() >= {"X", "Y"}:
            return Spacing(float(sizes["Y"]), float(sizes["X"]), unit, float(sizes.get("Z", 0)))
    imagej = file.imagej_metadata or {}
    if (unit := _UNITS.get(imagej.get("unit", ""))) and all(page.resolution):
        return Spacing(1 / page.resolution[1], 1 / page.resolution[0], unit, float(imagej.get("spacing", 0)))
    return None


def _frames(series: Any, planes: Any) -> list[tuple[int, ...]]:
    outer = {
        axis: n for axis, n in zip(series.axes, series.shape, strict=True) if axis not in series.keyframe.axes
    }
    if "C" in outer:
        planes = np.moveaxis(np.reshape(planes, list(outer.values())), list(outer).index("C"), -1)
    return list(map(tuple, np.reshape(planes, (-1, outer.get("C", 1))).tolist()))
