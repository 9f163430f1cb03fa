"""Chooses the zoom at which large images are seen, and the tiles that they are cut into."""

import math
from collections.abc import Callable

import numpy as np

from t2s_jax.adapting.fingerprint import Fingerprint, Tiling
from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.viewing import FEW_CLASSES
from t2s_jax.formats.images.decoding import size_and_turn
from t2s_jax.formats.images.windows import reader_of
from t2s_jax.formats.sizes import Size
from t2s_jax.inference.zoom import ZoomFinder, fitting_zoom, memory_of
from t2s_jax.models.dinov2 import PATCH

FEWEST_IMAGES = 3
_TILE_CELLS = {True: 32, False: 42}
"""Along a tile's side, by whether there are few classes. Many classes need more context."""
_WANTED_CELLS = 3
"""Objects are seen at about this thickness, as far as the images' detail allows."""
_MOST_ENLARGED = 1.5
_WORTH_TILES = 1.8
"""Tiles cost time and context, so they must multiply the zoom by this."""
_OTHER_SIZE = 2.0
"""Domains whose sides differ by less are taken to show equally much."""
_STRAY_THICKNESS = 1.2
_COMPARED_IMAGES = 3


def tilings_for(
    found: Fingerprint, datasets: dict[str, Dataset], source_size: Size, store: Callable[[], FeatureStore]
) -> dict[str, Tiling]:
    """By role, for those that are not resized whole. `source_size` is what the source would be resized to."""
    source = datasets["source"]
    side = PATCH * _TILE_CELLS[len(found.class_shares) <= FEW_CLASSES]
    whole_zoom = fitting_zoom(_whole_size(source, found, "source"), source_size)
    zoom = _objects_zoom(found)
    is_too_few = len(source) < FEWEST_IMAGES and zoom * max(found.domains["source"].size) > 1.5 * side
    tilings = {}
    if zoom >= _WORTH_TILES * whole_zoom or is_too_few or _is_cut_up(source):
        tilings["source"] = _tiling(_whole_size(source, found, "source"), zoom, side)
    else:
        zoom = whole_zoom
    if "target" not in datasets:
        return tilings
    size = _whole_size(datasets["target"], found, "target")
    ratio = math.sqrt(math.prod(size) / math.prod(_whole_size(source, found, "source")))
    if not tilings and ratio < _OTHER_SIZE:
        return {}
    target_zoom = _target_zoom(source, datasets["target"], zoom, ratio, store)
    if tilings or target_zoom * ratio > 1.2 * zoom or _is_cut_up(datasets["target"]):
        tilings["target"] = _tiling(size, target_zoom, side)
    return tilings


def _objects_zoom(found: Fingerprint) -> float:
    """By the thinnest class, however rare. Of many classes some are always thin, so there by the median."""
    domain = found.domains["source"]
    in_pixels = np.array(list(found.thickness_at(domain.size).values()))
    in_pixels = in_pixels[in_pixels > _STRAY_THICKNESS]
    if not len(in_pixels):
        return domain.detail
    thickness = float(in_pixels.min() if len(found.class_shares) <= FEW_CLASSES else np.median(in_pixels))
    most = float(np.clip(PATCH / thickness, domain.detail, _MOST_ENLARGED * domain.detail))
    return min(_WANTED_CELLS * PATCH / thickness, most)


def _target_zoom(
    source: Dataset, target: Dataset, zoom: float, ratio: float, store: Callable[[], FeatureStore]
) -> float:
    """It makes the objects as large as the source's are at `zoom`. `ratio` is that of the images' sides."""
    spacings = source.spacing(0), target.spacing(0)
    if spacings[0] and spacings[1]:
        return zoom * spacings[1].metres / spacings[0].metres
    if 1 / _OTHER_SIZE < ratio < _OTHER_SIZE:
        return zoom / ratio
    memory = memory_of(source, (), zoom)
    assert memory is not None
    encoder = store()
    finder = ZoomFinder(
        memory, lambda x: encoder(x)[..., -encoder.last_stage :].reshape(-1, encoder.last_stage)
    )
    images = (target.stored(index).image for index in thinned(range(len(target)), _COMPARED_IMAGES))
    zooms = sorted(finder.likeliest(zoom, zoom / ratio, x.shape[:2], reader_of(x)) for x in images)
    return zooms[len(zooms) // 2]


def _tiling(image: Size, zoom: float, side: int) -> Tiling:
    size = tuple(PATCH * int(np.clip(round(each * zoom / PATCH), 3, side // PATCH)) for each in image)
    return Tiling(tuple(max(round(each / zoom), 16) for each in size), size)


def _is_cut_up(dataset: Dataset) -> bool:
    """Whether it has images that are too large to be read whole."""
    return isinstance(dataset, FileDataset) and any(dataset.images.windows)


def _whole_size(dataset: Dataset, found: Fingerprint, role: str) -> Size:
    if not isinstance(dataset, FileDataset) or not _is_cut_up(dataset):
        return found.domains[role].size
    return size_and_turn(dataset.images.paths[len(dataset) // 2])[0]
