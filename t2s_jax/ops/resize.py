"""Resizing by PyTorch's rules. `jax.image.resize` antialiases, and has another nearest rule."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def bilinear_taps(old: int, new: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each output position: the two inputs that it blends, and the second one's share."""
    position = np.clip((np.arange(new) + 0.5) * old / new - 0.5, 0, old - 1)
    low = position.astype(np.int64)
    return low, np.minimum(low + 1, old - 1), (position - low).astype(np.float32)


def nearest_taps(old: int, new: int) -> np.ndarray:
    return np.arange(new) * old // new


def _bilinear_matrix(old: int, new: int) -> np.ndarray:
    low, high, share = bilinear_taps(old, new)
    matrix = np.zeros((new, old), np.float32)
    matrix[np.arange(new), low] += 1 - share
    matrix[np.arange(new), high] += share
    return matrix


def resize_bilinear(x: Array, size: tuple[int, ...]) -> Array:
    """[B, H, W, C] to [B, *size, C], as `align_corners=False` without antialiasing.

    Two matrix products, so that neither it nor its gradient gathers or scatters.
    """
    if x.shape[2] != size[1]:
        x = jnp.einsum("xw,bhwc->bhxc", _bilinear_matrix(x.shape[2], size[1]).astype(x.dtype), x)
    if x.shape[1] != size[0]:
        x = jnp.einsum("yh,bhwc->bywc", _bilinear_matrix(x.shape[1], size[0]).astype(x.dtype), x)
    return x


def resize_nearest(x: Array, size: tuple[int, ...]) -> Array:
    """[B, H, W, ...] to [B, *size, ...]: output i is input floor(i * scale)."""
    for axis, new in zip((1, 2), size, strict=True):
        old = x.shape[axis]
        taps = slice(None, None, old // new) if old % new == 0 else nearest_taps(old, new)
        x = x[(slice(None),) * axis + (taps,)]
    return x
