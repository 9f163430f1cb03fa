"""The 3x3 depthwise convolution."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops import device
from t2s_jax.ops.conv import plain_conv, taps


def depthwise_conv(x: Array, kernel: Array, dilation: int = 1) -> Array:
    """[B, H, W, C] and [3, 3, 1, C] to [B, H, W, C]."""
    if device.current().platform == "cpu":
        return _shift_and_add(x, kernel, dilation)
    return plain_conv(x, kernel, 1, dilation, dilation)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def _shift_and_add(x: Array, kernel: Array, dilation: int) -> Array:
    """About 30 times faster on a CPU than XLA's grouped conv."""
    shifted = taps(x.astype(jnp.float32), 3, 1, dilation, dilation)
    products = [tap * weight for tap, weight in zip(shifted, kernel.reshape(9, -1), strict=True)]
    return sum(products[1:], products[0]).astype(x.dtype)


def _forward(x: Array, kernel: Array, dilation: int) -> tuple[Array, tuple[Array, Array]]:
    return _shift_and_add(x, kernel, dilation), (x, kernel)


def _backward(dilation: int, inputs: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
    x, kernel = inputs
    batch, height, width, channels = x.shape
    padded = jnp.pad(x, ((0, 0), (dilation, dilation), (dilation, dilation), (0, 0)))

    # Row by row, the nine products stay in the cache.
    def add_row(index: Array, total: Array) -> Array:
        image, y = index // height, index % height
        row = lax.dynamic_slice(grad, (image, y, 0, 0), (1, 1, width, channels))[0, 0]
        shifted = [
            lax.dynamic_slice(padded, (image, y + i, j, 0), (1, 1, width, channels))[0, 0]
            for i in (0, dilation, 2 * dilation)
            for j in (0, dilation, 2 * dilation)
        ]
        return total + jnp.stack(shifted).astype(jnp.float32) * row

    total = lax.fori_loop(0, batch * height, add_row, jnp.zeros((9, width, channels)))
    kernel_grad = total.sum(1).reshape(kernel.shape).astype(kernel.dtype)
    return _shift_and_add(grad, kernel[::-1, ::-1], dilation), kernel_grad


_shift_and_add.defvjp(_forward, _backward)
