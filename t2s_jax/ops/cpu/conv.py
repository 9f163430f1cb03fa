"""The convolution, with gradients that are matrix products."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops.matmul import as_factor, product
from t2s_jax.ops.taps import LAYOUT, taps


@partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def cpu_conv(x: Array, kernel: Array, stride: int, padding: int, dilation: int) -> Array:
    """Inside a loop, XLA's own gradient of a conv misses the CPU's fast kernel by 15 times."""
    if min(x.shape[1:3]) < kernel.shape[0]:  # XLA has no fast kernel for an image smaller than the window
        patches = jnp.concatenate(taps(x, kernel.shape[0], stride, padding, dilation), axis=-1)
        rows = product(patches.reshape(-1, patches.shape[-1]), kernel.reshape(-1, kernel.shape[-1]))
        return rows.reshape(*patches.shape[:3], -1)
    return lax.conv_general_dilated(
        as_factor(x), as_factor(kernel), (stride, stride), [(padding, padding)] * 2, None,
        (dilation, dilation), LAYOUT, preferred_element_type=jnp.float32,
    )  # fmt: skip


def _forward(x: Array, kernel: Array, *geometry: int) -> tuple[Array, tuple[Array, Array]]:
    return cpu_conv(x, kernel, *geometry), (x, kernel)


def _backward(
    stride: int, padding: int, dilation: int, inputs: tuple[Array, Array], grad: Array
) -> tuple[Array, Array]:
    x, kernel = inputs
    if grad[..., 0].size < x.shape[-1]:
        return _backward_of_few_pixels(x, kernel, grad, stride, padding, dilation)
    size = kernel.shape[0]
    mirrored = kernel[::-1, ::-1].swapaxes(2, 3)
    before = dilation * (size - 1) - padding
    if stride == 1:  # one set of patches serves both gradients
        patches = _patches(grad, size, 1, before, dilation)
        mirrored_grad = product(x.reshape(len(patches), -1).T, patches).reshape(
            -1, size, size, grad.shape[-1]
        )
        patches, mirrored_grad = lax.optimization_barrier((patches, mirrored_grad))  # or they linger
        x_grad = product(patches, mirrored.reshape(-1, x.shape[-1]))
        return x_grad.reshape(x.shape), mirrored_grad.transpose(1, 2, 0, 3)[::-1, ::-1]
    pads = [(before, x.shape[a] + padding - 1 - (grad.shape[a] - 1) * stride) for a in (1, 2)]
    x_grad = lax.conv_general_dilated(
        grad, mirrored, (1, 1), pads, (stride, stride), (dilation, dilation), LAYOUT
    )
    kernel_grad = product(_patches(x, size, stride, padding, dilation).T, grad.reshape(-1, grad.shape[-1]))
    return x_grad, kernel_grad.reshape(kernel.shape)


def _backward_of_few_pixels(x: Array, kernel: Array, grad: Array, *geometry: int) -> tuple[Array, Array]:
    """Leaves the kernel as it lies in memory: mirroring it would take longer than the products."""
    patches, add_up = jax.vjp(lambda x: _patches(x, kernel.shape[0], *geometry), x)
    rows = grad.reshape(len(patches), -1)
    (x_grad,) = add_up(product(kernel.reshape(-1, kernel.shape[-1]), rows.T).T)
    return x_grad, product(patches.T, rows).reshape(kernel.shape)


def _patches(x: Array, size: int, stride: int, padding: int, dilation: int) -> Array:
    """A row for each output pixel."""
    return jnp.concatenate(taps(x, size, stride, padding, dilation), axis=-1).reshape(
        -1, size**2 * x.shape[-1]
    )


cpu_conv.defvjp(_forward, _backward)
