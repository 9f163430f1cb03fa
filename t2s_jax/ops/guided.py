"""The guided filter (He et al. 2010), fitted on a coarse grid as in He and Sun 2015."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from t2s_jax.arithmetic import ceil_div
from t2s_jax.ops.resize import resize_bilinear

_LEAST_VARIANCE = 32.0
"""In grey levels squared. Fainter edges are smoothed over."""


def guided_filter(values: Array, image: Array, radius: float) -> Array:
    """Within `radius`, makes `values` [B, H, W, C] a linear function of the colours [B, H, W, 3], 0-255."""
    size = values.shape[1:3]
    grid = tuple(ceil_div(side, max(round(radius / 2), 1)) for side in size)
    colours = image.astype(jnp.float32) - 128
    with jax.default_matmul_precision("highest"):
        both = jnp.concatenate([colours, values], -1)
        means = _box_means(both, grid, radius)
        covariances = [
            _box_means(colours[..., i : i + 1] * both, grid, radius) - means[..., i : i + 1] * means
            for i in range(3)
        ]
        slopes = _solved(covariances)
        offset = means[..., 3:] - sum(slope * means[..., i : i + 1] for i, slope in enumerate(slopes))
        *slopes, offset = (
            resize_bilinear(_box_means(each, grid, radius * grid[0] / size[0]), size)
            for each in (*slopes, offset)
        )
    return offset + sum(slope * colours[..., i : i + 1] for i, slope in enumerate(slopes))


def _box_means(x: Array, grid: tuple[int, ...], radius: float) -> Array:
    for axis, new in zip((1, 2), grid, strict=True):
        old = x.shape[axis]
        centres = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
        near = np.clip(radius + 1 - np.abs(np.arange(old) - centres), 0, 1).astype(np.float32)
        x = jnp.moveaxis(jnp.tensordot(near / near.sum(1, keepdims=True), x, (1, axis)), 0, axis)
    return x


def _solved(rows: list[Array]) -> list[Array]:
    """Three equations [A | b] at each place, by Gauss-Jordan elimination, which every runtime can do."""
    rows = [row + _LEAST_VARIANCE * np.eye(row.shape[-1], dtype=np.float32)[i] for i, row in enumerate(rows)]
    for i in range(3):
        pivot = rows[i] / rows[i][..., i : i + 1]
        rows = [pivot if j == i else row - row[..., i : i + 1] * pivot for j, row in enumerate(rows)]
    return [row[..., 3:] for row in rows]
