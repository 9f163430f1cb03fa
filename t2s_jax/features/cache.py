"""The frozen encoder's features of a bounded number of zoomed, mirrored and translated views."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.viewing import Recipe, Viewer, in_cells, number_of, padded, recipe_of
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map


class CachedView(NamedTuple):
    features: np.ndarray
    """float16 [rows, columns, D]: the stages side by side."""
    image: np.ndarray
    label: np.ndarray
    """[rows * cell, columns * cell], as is the image."""


def chosen_images(pixels: np.ndarray, count: int, draws: np.ndarray, by_pixels: bool = False) -> np.ndarray:
    """`count` indices, given each image's class counts [N, C].

    Every image comes once before any comes again. Those with rare classes tend to come first. The `draws`
    are from `stable_order`. With `by_pixels`, an image that holds much of some class is
    seldom left out: a rare class may be a speck in many images, and large in a few.
    """
    present = pixels > 0
    weight = present @ (1 / np.maximum(present.sum(0), 1))
    usable = np.flatnonzero(weight)
    if by_pixels and count < len(usable):
        weight = (pixels / np.maximum(pixels.sum(0, dtype=int), 1)).max(1) ** 3
    order = usable[np.argsort(draws[usable] / weight[usable])]
    return np.resize(order, count)


def cache_views(
    config: ConfigDict, store: FeatureStore, dataset: Dataset, indices: np.ndarray, styles: Dataset | None
) -> list[CachedView]:
    """With `styles`, some views are translated, and all are zoomed."""
    recipe = Recipe() if styles is None else recipe_of(config)
    views = Viewer(config, store.cell, styles).views(dataset, indices, recipe)
    views.sort(key=lambda view: view.image.shape)
    features = store.each(view.image for view in views)
    tracked = Progress("encoding", len(views), unit="view").track(features)
    return [CachedView(each, *view) for each, view in zip(tracked, views, strict=True)]


def plain_views(store: FeatureStore, dataset: Dataset, indices: Sequence[int]) -> list[CachedView]:
    """Unlabelled images as they are segmented. Their label is 0, and marks the padding."""
    size = in_cells(dataset.size, store.cell)
    images = []
    labels = []
    for image, _ in parallel_map(dataset.__getitem__, indices):
        images.append(padded(image, size))
        labels.append(np.full(size, IGNORE, np.uint8))
        labels[-1][: len(image), : image.shape[1]] = 0
    features = Progress("encoding the target", len(images), unit="image").track(store.each(images))
    return list(map(CachedView, features, images, labels))


def stable_order(dataset: Dataset, seed: int) -> np.ndarray:
    """An exponential draw for each image, which other images do not change."""
    return np.array([np.random.default_rng([seed, number_of(name)]).exponential() for name in dataset.names])
