"""A convolution as a sum of shifted copies of its input, [B, H, W, C]."""

import jax.numpy as jnp
from jax import Array

LAYOUT = ("NHWC", "HWIO", "NHWC")


def taps(x: Array, size: int, stride: int, padding: int, dilation: int) -> list[Array]:
    """The shifted copy of `x` that each kernel entry multiplies, row by row."""
    x = jnp.pad(x, ((0, 0), (padding, padding), (padding, padding), (0, 0)))
    height, width = (side - dilation * (size - 1) for side in x.shape[1:3])
    offsets = range(0, size * dilation, dilation)
    return [x[:, i : i + height : stride, j : j + width : stride] for i in offsets for j in offsets]


def sum_of_taps(padded: Array, kernel: Array, dilation: int) -> Array:
    shifted = taps(padded, 3, 1, 0, dilation)
    products = [tap * weight for tap, weight in zip(shifted, kernel.reshape(9, -1), strict=True)]
    return sum(products[1:], products[0]).astype(padded.dtype)


def padded_by(x: Array, by: int) -> Array:
    return jnp.pad(x, ((0, 0), (by, by), (by, by), (0, 0)))
