"""The geometry of HRDA (Hoyer et al. 2022): a half-size context, fused with full-size detail."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from t2s_jax.ops.resize import resize_bilinear

DETAIL_LOSS_WEIGHT = 0.1


def context(image: Array) -> Array:
    """Bilinear resizing by exactly one half, which is the mean of each 2x2 block."""
    rows = image[:, ::2] + image[:, 1::2]
    return (rows[:, :, ::2] + rows[:, :, 1::2]) / 4


def draw_corner(key: Array, crop_size: int, stride: int) -> Array:
    """(y, x) of a detail window, on the grid of the context's logits."""
    step = 2 * stride
    return step * jax.random.randint(key, (2,), 0, crop_size // 2 // step)


def window(x: Array, corner: Array) -> Array:
    """The half-size window of [B, H, W, ...] at `corner`."""
    rows = lax.dynamic_slice_in_dim(x, corner[0], x.shape[1] // 2, axis=1)
    return lax.dynamic_slice_in_dim(rows, corner[1], x.shape[2] // 2, axis=2)


def place(detail: Array, corner: Array) -> Array:
    """The inverse of `window`, with zeros around."""
    batch, height, width, channels = detail.shape
    canvas = jnp.zeros((batch, 2 * height, 2 * width, channels), detail.dtype)
    return lax.dynamic_update_slice(canvas, detail, (0, corner[0], corner[1], 0))


def window_mask(grid: tuple[int, ...], corner: Array) -> Array:
    return place(jnp.ones((1, grid[0] // 2, grid[1] // 2, 1)), corner)


def sliding_windows(image: Array) -> Array:
    """The nine half-overlapping windows of each image, as one batch [9 * B, H / 2, W / 2, 3]."""
    height = image.shape[1] // 2
    width = image.shape[2] // 2
    windows = [image[:, y : y + height, x : x + width] for y, x in _corners(height, width)]
    # An image's windows stay together, and so on its device.
    return jnp.stack(windows, axis=1).reshape(-1, height, width, image.shape[-1])


def average_windows(logits: Array) -> Array:
    """Puts the outputs of `sliding_windows` back in place, averaged where they overlap."""
    _, height, width, classes = logits.shape
    windows = logits.reshape(-1, 9, height, width, classes)
    total = jnp.zeros(())
    count = np.zeros((2 * height, 2 * width, 1), np.float32)
    for i, (y, x) in enumerate(_corners(height, width)):
        total += jnp.pad(windows[:, i], ((0, 0), (y, height - y), (x, width - x), (0, 0)))
        count[y : y + height, x : x + width] += 1
    return total / count


def fuse(context_logits: Array, detail_logits: Array, attention: Array) -> Array:
    size = detail_logits.shape[1:3]
    kept = resize_bilinear((1 - attention) * context_logits, size)
    return kept + resize_bilinear(attention, size) * detail_logits


def _corners(height: int, width: int) -> list[tuple[int, int]]:
    return [(i * height // 2, j * width // 2) for i in range(3) for j in range(3)]
