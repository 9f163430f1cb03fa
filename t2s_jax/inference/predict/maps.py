"""Gives a mask its image's place on the map."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

from t2s_jax.constants import IGNORE
from t2s_jax.formats.images import tiff
from t2s_jax.formats.images.georeference import Georeference, side_files, world_ending
from t2s_jax.inference.predict.naming import AUXILIARY, GEOTIFF, MASK, PROJECTION, result_path


def mask_tags(header: tiff.Header) -> list[tuple[Any, ...]]:
    return [*header.geo_tags, (tiff.NO_DATA_TAG, "s", 0, str(IGNORE), True)]


def gets_a_geotiff(image: Path, header: tiff.Header, georeference: Georeference | None, stem: Path) -> bool:
    """One with only side files does not, if that would be the image itself."""
    is_itself = result_path(stem, GEOTIFF).resolve() == image.resolve()
    return bool(header.geo_tags or (georeference and not is_itself))


def write_side_files(
    image: Path, georeference: Georeference | None, stem: Path, scratch: Callable[[str], Path]
) -> None:
    """For an image that is placed by such files. None of the image's own is replaced."""
    beside = side_files(image)
    if georeference is None or not beside.keys() & {"world", "auxiliary"}:
        return
    own = {each.resolve() for each in (image, *beside.values())}
    masks = [MASK, GEOTIFF] if tiff.header_of(image) else [MASK]
    masks = [each for each in masks if result_path(stem, each).resolve() not in own]
    copies = {PROJECTION: beside.get("projection")} | {
        world_ending(each): beside.get("world") for each in masks
    }
    for ending, original in copies.items():
        if original is not None and result_path(stem, ending).resolve() not in own:
            shutil.copyfile(original, scratch(ending))
    for mask in masks:  # GDAL reads no .prj beside a picture
        scratch(mask + AUXILIARY).write_text(georeference.as_side_file(), encoding="utf-8")
