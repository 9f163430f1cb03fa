"""Cached cells that stay on the device, and random batches of them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from t2s_jax.constants import IGNORE
from t2s_jax.features.cache import CachedView


class Labels(NamedTuple):
    """The label maps of many views, each with an ignored margin of one cell, end to end."""

    values: Array
    corners: Array
    """[N]: where each cell's first label is."""
    widths: Array
    """[N]: of each cell's map."""
    side: Array
    """The labels along a cell's side."""


class Cells(NamedTuple):
    features: Array
    """float16 [N, D]"""
    labels: Labels
    places: Array
    """The cells that have a label. The source's come first."""
    in_source: Array
    labelled_share: Array
    """Of a batch, that the others make up."""


def cells_on_device(views: Sequence[CachedView], source_views: int, labelled_share: float) -> Cells:
    has_label = [labelled_cells(view).ravel() for view in views]
    places = np.flatnonzero(np.concatenate(has_label))
    in_source = int((places < sum(map(len, has_label[:source_views]))).sum())
    share = labelled_share if in_source < len(places) else 0.0
    # A view at a time, so that the host never holds them twice.
    put = jax.jit(
        lambda whole, part, at: jax.lax.dynamic_update_slice(whole, part, (at, 0)), donate_argnums=0
    )
    features = jnp.zeros((sum(map(len, has_label)), views[0].features.shape[-1]), jnp.float16)
    at = 0
    for view, cells in zip(views, has_label, strict=True):
        features = put(features, view.features.reshape(len(cells), -1), at).block_until_ready()
        at = at + len(cells)
    labels = labels_on_device([view.label for view in views], len(views[0].label) // len(views[0].features))
    return Cells(features, labels, *jax.device_put((places, in_source, share)))


def labels_on_device(maps: Sequence[np.ndarray] | np.ndarray, side: int) -> Labels:
    padded = [np.pad(each, side, constant_values=IGNORE) for each in maps]
    corners = []
    widths = []
    start = 0
    for each in padded:
        height, width = each.shape
        rows, columns = np.mgrid[side : height - side : side, side : width - side : side]
        corners.append((start + rows * width + columns).ravel())
        widths.append(np.full(rows.size, width))
        start += each.size
    values = np.concatenate([each.ravel() for each in padded])
    return Labels(*jax.device_put((values, np.concatenate(corners), np.concatenate(widths), side)))


def labelled_cells(view: CachedView) -> np.ndarray:
    """bool [rows, columns]"""
    rows, columns = view.features.shape[:2]
    return np.any(view.label.reshape(rows, -1, columns, len(view.label) // rows) != IGNORE, (1, 3))


def draw_cells(key: Array, cells: Cells, count: int, upsampling: int, window: int) -> tuple[Array, Array]:
    """Features [count, 1, 1, D], and labels at a random point under each of their `window`² logits."""
    side_key, place_key, point_key = jax.random.split(key, 3)
    labelled = jax.random.bernoulli(side_key, cells.labelled_share, (count,))
    low = jnp.where(labelled, cells.in_source, 0)
    high = jnp.where(labelled, len(cells.places), cells.in_source)
    places = cells.places[jax.random.randint(place_key, (count,), low, high)]
    labels = cells.labels
    logits = jnp.arange(window) - (window - upsampling) // 2
    points = (logits + jax.random.uniform(point_key, (2, 1))) * labels.side / upsampling
    rows, columns = jnp.floor(points).astype(int)
    starts = labels.corners[places, None] + rows * labels.widths[places, None]
    return cells.features[places][:, None, None], labels.values[starts[..., None] + columns]
