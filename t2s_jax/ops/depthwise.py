"""The 3x3 depthwise convolution."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops import hardware
from t2s_jax.ops.conv import plain_conv, taps


def depthwise_conv(x: Array, kernel: Array, dilation: int = 1) -> Array:
    """[B, H, W, C] and [3, 3, 1, C] to [B, H, W, C]."""
    platform = hardware.current().platform
    if platform == "cpu":
        return _shift_and_add(x, kernel, dilation)
    if platform == "tpu":  # for a small batch, its grouped conv is mostly padding and layout copies
        return _sum_of_taps(_padded(x, dilation), kernel, dilation)
    return plain_conv(x, kernel.astype(x.dtype), 1, dilation, dilation)


def _sum_of_taps(padded: Array, kernel: Array, dilation: int) -> Array:
    shifted = taps(padded, 3, 1, 0, dilation)
    products = [tap * weight for tap, weight in zip(shifted, kernel.reshape(9, -1), strict=True)]
    return sum(products[1:], products[0]).astype(padded.dtype)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def _shift_and_add(x: Array, kernel: Array, dilation: int) -> Array:
    """About 30 times faster on a CPU than XLA's grouped conv."""
    return _alone(_sum_of_taps(_alone(_padded(x, dilation)), kernel, dilation))


def _padded(x: Array, by: int) -> Array:
    return jnp.pad(x, ((0, 0), (by, by), (by, by), (0, 0)))


_alone = lax.optimization_barrier
"""Fused with its neighbours, the sum is computed several times, and without vector instructions."""


def _forward(x: Array, kernel: Array, dilation: int) -> tuple[Array, tuple[Array, Array]]:
    return _shift_and_add(x, kernel, dilation), (x, kernel)


def _backward(dilation: int, inputs: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
    x, kernel = inputs
    batch, height, width, channels = x.shape
    padded = _padded(x, dilation)

    offsets = [(i, j) for i in (0, dilation, 2 * dilation) for j in (0, dilation, 2 * dilation)]

    # Row by row, the nine products stay in the cache.
    def add_row(index: Array, totals: list[Array]) -> list[Array]:
        image, y = lax.div(index, height), lax.rem(index, height)

        def row(of: Array, down: int = 0, right: int = 0) -> Array:
            start = (image, y + down, right, 0)
            return lax.dynamic_slice(of, start, (1, 1, width, channels), allow_negative_indices=False)

        return [total + row(grad) * row(padded, *at) for total, at in zip(totals, offsets, strict=True)]

    totals = lax.fori_loop(0, batch * height, add_row, [jnp.zeros((1, 1, width, channels))] * 9)
    kernel_grad = jnp.concatenate(totals).sum(2).reshape(kernel.shape)
    grad, kernel_grad = lax.optimization_barrier((grad, kernel_grad))  # or `padded` lingers in memory
    return _shift_and_add(grad, kernel[::-1, ::-1], dilation), kernel_grad


_shift_and_add.defvjp(_forward, _backward)
