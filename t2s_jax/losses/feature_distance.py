"""L_fd, which keeps the features of things near the pretrained encoder's (DAFormer)."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from t2s_jax.arithmetic import ceil_div
from t2s_jax.ops.resize import resize_nearest


def thing_cells(label: Array, grid: tuple[int, ...], things: Sequence[int], min_share: float) -> Array:
    """[B, *grid]: where one of `things` fills at least `min_share` of a cell of label [B, H, W]."""
    cell_height, cell_width = (
        ceil_div(side, cells) for side, cells in zip(label.shape[1:], grid, strict=True)
    )
    label = resize_nearest(label, (grid[0] * cell_height, grid[1] * cell_width))
    cells = label.reshape(-1, grid[0], cell_height, grid[1], cell_width)
    pixels = (cells == jnp.array(things).reshape(-1, 1, 1, 1, 1, 1)).sum((3, 5))
    return pixels.max(0) >= min_share * cell_height * cell_width


def feature_distance(features: Array, frozen: Array, chosen: Array) -> Array:
    """The mean L2 distance between two maps [B, h, w, D] over the `chosen` cells, or 0 if none."""
    squared = jnp.square(features.astype(jnp.float32) - frozen).sum(-1)
    counts = chosen & (squared != 0)  # the root's slope at 0 is infinite
    distance = jnp.where(counts, jnp.sqrt(jnp.where(counts, squared, 1)), 0)
    return distance.sum() / jnp.maximum(chosen.sum(), 1)
