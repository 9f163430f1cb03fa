"""Resizing by PyTorch's rules. `jax.image.resize` antialiases, and has another nearest rule."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from t2s_jax.ops import hardware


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

    Neither it nor its gradient gathers or scatters.
    """
    for axis in (2, 1):
        old = x.shape[axis]
        new = size[axis - 1]
        if new % old:
            x = jnp.moveaxis(jnp.tensordot(_bilinear_matrix(old, new).astype(x.dtype), x, (1, axis)), 0, axis)
        elif new > old:
            x = _enlarge(x, axis, new // old)
    return x


def resize_forward_only(x: Array, size: tuple[int, ...]) -> Array:
    """`resize_bilinear` where no gradient follows. A CPU gathers much faster than it multiplies by zeros."""
    if hardware.current().platform != "cpu":
        return resize_bilinear(x, size)
    for axis in (2, 1):
        if size[axis - 1] % x.shape[axis]:
            low, high, share = bilinear_taps(x.shape[axis], size[axis - 1])
            share = share.reshape(-1, *(1,) * (3 - axis)).astype(x.dtype)
            x = (1 - share) * x.take(low, axis, mode="clip") + share * x.take(high, axis, mode="clip")
    return resize_bilinear(x, size)


def _enlarge(x: Array, axis: int, factor: int) -> Array:
    """By a whole factor, each input gives `factor` fixed blends of itself and a neighbour."""
    before = jnp.concatenate([lax.slice_in_dim(x, *ends, axis=axis) for ends in ((0, 1), (0, -1))], axis)
    after = jnp.concatenate([lax.slice_in_dim(x, *ends, axis=axis) for ends in ((1, None), (-1, None))], axis)
    offsets = [(i + 0.5) / factor - 0.5 for i in range(factor)]
    blends = [(1 - abs(at)) * x + abs(at) * (before if at < 0 else after) for at in offsets]
    return jnp.stack(blends, axis + 1).reshape(*x.shape[:axis], -1, *x.shape[axis + 1 :])


def depth_to_space(x: Array, factor: int) -> Array:
    """[B, H, W, factor² * C] to [B, factor * H, factor * W, C], in the order of ONNX's DepthToSpace."""
    batch, rows, columns, _ = x.shape
    x = x.reshape(batch, rows, columns, factor, -1).swapaxes(2, 3)
    return x.reshape(batch, factor * rows, factor * columns, -1)


def resize_nearest(x: Array, size: tuple[int, ...]) -> Array:
    """[B, H, W, ...] to [B, *size, ...]: output i is input floor(i * scale)."""
    for axis, new in zip((1, 2), size, strict=True):
        old = x.shape[axis]
        taps = slice(None, None, old // new) if old % new == 0 else nearest_taps(old, new)
        x = x[(slice(None),) * axis + (taps,)]
    return x
