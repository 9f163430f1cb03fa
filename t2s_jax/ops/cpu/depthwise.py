"""The 3x3 depthwise convolution, as shifted products."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops.taps import padded_by, sum_of_taps


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def shift_and_add(x: Array, kernel: Array, dilation: int) -> Array:
    """About 30 times faster on a CPU than XLA's grouped conv."""
    return _alone(sum_of_taps(_alone(padded_by(x, dilation)), kernel, dilation))


_alone = lax.optimization_barrier
"""Fused with its neighbours, the sum is computed several times, and without vector instructions."""


def _forward(x: Array, kernel: Array, dilation: int) -> tuple[Array, tuple[Array, Array]]:
    return shift_and_add(x, kernel, dilation), (x, kernel)


def _backward(dilation: int, inputs: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
    x, kernel = inputs
    batch, height, width, channels = x.shape
    padded = padded_by(x, dilation)

    offsets = [(i, j) for i in (0, dilation, 2 * dilation) for j in (0, dilation, 2 * dilation)]

    # Row by row, the nine products stay in the cache.
    def add_row(index: Array, totals: list[Array]) -> list[Array]:
        image = lax.div(index, height)
        y = lax.rem(index, height)

        def row(of: Array, down: int = 0, right: int = 0) -> Array:
            start = (image, y + down, right, 0)
            return lax.dynamic_slice(of, start, (1, 1, width, channels), allow_negative_indices=False)

        return [total + row(grad) * row(padded, *at) for total, at in zip(totals, offsets, strict=True)]

    totals = lax.fori_loop(0, batch * height, add_row, [jnp.zeros((1, 1, width, channels))] * 9)
    kernel_grad = jnp.concatenate(totals).sum(2).reshape(kernel.shape)
    grad, kernel_grad = lax.optimization_barrier((grad, kernel_grad))  # or `padded` lingers in memory
    return shift_and_add(grad, kernel[::-1, ::-1], dilation), kernel_grad


shift_and_add.defvjp(_forward, _backward)
