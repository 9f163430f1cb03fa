"""Zoomed, mirrored and translated views. Each follows from its image's pixels, and from no other's."""

import zlib
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.arithmetic import ceil_div
from t2s_jax.augment.engines.engine import EngineInputs
from t2s_jax.augment.translation import ENGINES
from t2s_jax.constants import IGNORE, MEAN
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.formats.sizes import Size, centred_resize, fitted_size, resize_image
from t2s_jax.runtime.threads import parallel_map

LARGEST_ZOOM = 1.4
"""Half of the views are enlarged further, by up to this."""
FEW_CLASSES = 4
"""With more, some are rare: an enlarged view must not lose them, and the head needs a longer fit."""
_FURTHER_WINDOWS = 5


class Recipe(NamedTuple):
    engines: tuple[str, ...] = ()
    share: float = 0.0
    """Of the views that go through one of them."""
    zooms: tuple[float, ...] = (1.0,)


class Picture(NamedTuple):
    image: np.ndarray
    label: np.ndarray
    """Its sides are multiples of a cell, as the image's are. The padding is ignored."""


def recipe_of(config: ConfigDict) -> Recipe:
    return Recipe(_usable_engines(config), config.head_start.translated_share, config.head_start.zooms)


def _usable_engines(config: ConfigDict) -> tuple[str, ...]:
    return tuple(name for name in config.translation.engines if not ENGINES[name].needs) or ("fda",)


def number_of(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace"))


def padded(image: np.ndarray, size: Size) -> np.ndarray:
    whole = np.full((*size, 3), np.round(MEAN), np.uint8)
    whole[: len(image), : image.shape[1]] = image
    return whole


def in_cells(size: Size, cell: int) -> Size:
    return tuple(ceil_div(side, cell) * cell for side in size)


class Viewer:
    def __init__(self, config: ConfigDict, cell: int, styles: Dataset | None) -> None:
        self._config = config
        self._cell = cell
        self._styles = styles
        self._style_numbers = np.array(
            [number_of(name) for name in styles.names] if styles else [], np.uint64
        )
        self._translate = jax.jit(partial(_translated, config.translation), static_argnums=0)

    def views(self, dataset: Dataset, indices: np.ndarray, recipe: Recipe, crop: int = 0) -> list[Picture]:
        """An image that comes again gets another view."""
        jobs = []
        copies = Counter[int]()
        for index in indices.tolist():
            jobs.append((index, copies[index]))
            copies[index] += 1
        return list(parallel_map(lambda job: self._view(dataset, *job, recipe, crop), jobs))

    def _view(self, dataset: Dataset, index: int, copy: int, recipe: Recipe, crop: int = 0) -> Picture:
        """At the data set's size or, for a `crop`, a square of that side."""
        image, label = dataset.stored(index)
        label = np.zeros(image.shape[:2], np.uint8) if label is None else label
        rng = np.random.default_rng([self._config.seed, zlib.crc32(image.tobytes()), copy])
        zoom_draw, jitter, flip, translate, engine_draw, *corner = rng.random(7)
        zoom = recipe.zooms[int(zoom_draw * len(recipe.zooms))]
        fitted = fitted_size(image.shape, dataset.size)
        limit = (crop, crop) if crop else tuple(round(side * min(zoom, 1)) for side in dataset.size)
        zoom *= 1 if crop else max(1, 1 + (LARGEST_ZOOM - 1) * (2 * jitter - 1))
        large = tuple(max(round(side * zoom), 1) for side in fitted)
        label = centred_resize(label, large)
        corners = [corner]
        if not crop and len(self._config.classes) > FEW_CLASSES:
            corners += rng.random((_FURTHER_WINDOWS, 2)).tolist()
        window = _richest(label, [_window_at(each, large, limit) for each in corners])
        image = resize_image(image, large)[window]
        label = label[window]
        if flip < self._config.augment.flip_probability:
            image = image[:, ::-1]
            label = label[:, ::-1]
        size = in_cells(limit, self._cell)
        if translate < recipe.share:
            engine = recipe.engines[int(engine_draw * len(recipe.engines))]
            image = self.translated(image, engine, int(rng.integers(2**31)), size)
        missing = [(0, whole - side) for whole, side in zip(size, label.shape, strict=True)]
        return Picture(padded(image, size), np.pad(label, missing, constant_values=IGNORE))

    def translated(self, image: np.ndarray, engine: str, seed: int, size: Size) -> np.ndarray:
        """It is reflected out to `size` meanwhile, so that few programs are compiled."""
        assert self._styles is not None
        height, width = image.shape[:2]
        # The highest of a hash: a few more target images change few views' styles.
        ranks = (self._style_numbers ^ np.uint64(seed)) * np.uint64(2654435761) % np.uint64(2**32)
        style = resize_image(self._styles[int(ranks.argmax())].image, size)
        whole = np.pad(image, ((0, size[0] - height), (0, size[1] - width), (0, 0)), "reflect")
        return np.asarray(self._translate(engine, seed, whole, style))[:height, :width]


def _window_at(corner: Sequence[float], size: Size, limit: Size) -> tuple[slice, ...]:
    starts = (int(at * max(whole - side + 1, 1)) for at, whole, side in zip(corner, size, limit, strict=True))
    return tuple(slice(at, at + side) for at, side in zip(starts, limit, strict=True))


def _richest(label: np.ndarray, windows: list[tuple[slice, ...]]) -> tuple[slice, ...]:
    """The one that keeps most of the small classes."""
    counts = np.array([np.bincount(label[each].ravel(), minlength=IGNORE + 1)[:IGNORE] for each in windows])
    return windows[int((counts / np.maximum(counts.max(0), 1) ** 1.25).sum(1).argmax())]


def _translated(settings: ConfigDict, engine: str, seed: Any, image: Any, style: Any) -> jax.Array:
    inputs = EngineInputs(image[None].astype(jnp.float32), style[None].astype(jnp.float32), settings=settings)
    return ENGINES[engine].translate(jax.random.key(seed), inputs)[0].clip(0, 255).round().astype(jnp.uint8)
