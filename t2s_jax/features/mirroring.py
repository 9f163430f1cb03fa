"""Finds the classes that a mirror turns into something else, as it does a left lung or a left arrow."""

import numpy as np
from scipy.spatial.distance import cdist

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.features.cache import chosen_images, stable_order
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.trial import CROP_CELLS, class_shares, unit_rows
from t2s_jax.formats.sizes import centred_resize, resize_image
from t2s_jax.runtime.threads import parallel_map

_IMAGES = 12
_FEWEST_IMAGES = 3
_COLOUR_SCALE = 250
"""In grey levels. A model can go by colour where the features go by place, so unlike colours do not match."""
_LEAST_RECALL = 0.5
"""A class that plain images do not teach tells nothing of mirrored ones."""
_LEAST_KEPT = 0.5
"""Mirrored images must teach a class this share of what plain ones do."""


def sided_classes(store: FeatureStore, source: Dataset, seed: int) -> list[int]:
    """Those that other images teach well as they are, and badly when they are mirrored."""
    plain, mirrored = _recalls(store, source, seed)
    images = np.isfinite(plain).sum(0)
    is_taught = (np.nansum(plain, 0) >= _LEAST_RECALL * images) & (images >= _FEWEST_IMAGES)
    is_lost = np.nansum(mirrored, 0) < _LEAST_KEPT * np.nansum(plain, 0)
    in_most_images = (mirrored < plain).sum(0) >= 0.75 * images
    return np.flatnonzero(is_taught & is_lost & in_most_images).tolist()


def _recalls(store: FeatureStore, source: Dataset, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """[images, C], twice: with the other images as they are, and mirrored. NaN where an image lacks a class.

    Each cell of an image takes the classes of the most similar cell in any other image.
    """
    pixels = source.census().pixels
    count = min(_IMAGES, int(pixels.any(-1).sum()))
    size = (CROP_CELLS * store.cell,) * 2
    examples = list(parallel_map(source.stored, chosen_images(pixels, count, stable_order(source, seed))))
    images = np.stack([resize_image(each.image, size) for each in examples])
    labels = np.stack([centred_resize(each.label, size) for each in examples if each.label is not None])
    images = np.concatenate([images, images[:, :, ::-1]])
    labels = np.concatenate([labels, labels[:, :, ::-1]])

    features = np.stack(list(store.each(images)))[..., -store.last_stage :].astype(np.float32)
    features = unit_rows(features - features.mean((0, 1, 2))).reshape(2, -1, store.last_stage)
    colours = images.reshape(-1, store.cell, CROP_CELLS, store.cell, 3).mean((1, 3)).reshape(2, -1, 3)
    shares = class_shares(labels, store.cell, pixels.shape[1]).reshape(2, count * CROP_CELLS**2, -1)
    image_of = np.arange(count).repeat(CROP_CELLS**2)
    areas = shares[0].reshape(count, CROP_CELLS**2, -1).sum(1)

    def recall(side: int) -> np.ndarray:
        unlike = cdist(colours[0], colours[side], "sqeuclidean") / _COLOUR_SCALE**2
        similarity = features[0] @ features[side].T - unlike
        is_usable = (image_of[:, None] != image_of) & shares[side].any(-1)
        nearest = np.where(is_usable, similarity, -np.inf).argmax(-1)
        hits = np.minimum(shares[0], shares[side][nearest]).reshape(count, CROP_CELLS**2, -1).sum(1)
        return np.divide(hits, areas, out=np.full(areas.shape, np.nan), where=areas >= 0.5)

    return recall(0), recall(1)
