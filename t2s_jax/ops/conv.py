"""Convolution on [B, H, W, C] with kernels [k, k, in, out] and symmetric padding."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops import hardware
from t2s_jax.ops.cpu import winograd
from t2s_jax.ops.matmul import as_factor, matmul, product
from t2s_jax.ops.order import together

LAYOUT = ("NHWC", "HWIO", "NHWC")


def conv(x: Array, kernel: Array, stride: int = 1, padding: int = 0, dilation: int = 1) -> Array:
    size = kernel.shape[0]
    if padding == 0 and size == 1:
        return matmul(*together(x[:, ::stride, ::stride], kernel[0, 0]))
    if padding == 0 and size == stride:
        return _patch_product(x, kernel)
    if hardware.current().platform == "gpu":
        return gpu_conv(x, kernel.astype(x.dtype), stride, padding, dilation)
    if hardware.current().platform != "cpu":
        return plain_conv(x, kernel.astype(x.dtype), stride, padding, dilation)
    if (size, stride, padding, dilation) == (3, 1, 1, 1) and winograd.pays(x, kernel):
        return winograd.conv3x3(x, kernel)
    return _cpu_conv(x, kernel, stride, padding, dilation)


def plain_conv(x: Array, kernel: Array, stride: int, padding: int, dilation: int) -> Array:
    return lax.conv_general_dilated(
        x, kernel, (stride, stride), [(padding, padding)] * 2, None, (dilation, dilation), LAYOUT,
        feature_group_count=x.shape[-1] // kernel.shape[2],
    )  # fmt: skip


@partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def gpu_conv(x: Array, kernel: Array, stride: int, padding: int, dilation: int) -> Array:
    """Under `vmap`, XLA's own gradient of the kernel is a conv whose window is the whole image."""
    return plain_conv(x, kernel, stride, padding, dilation)


def _gpu_forward(x: Array, kernel: Array, *geometry: int) -> tuple[Array, tuple[Array, Array]]:
    return gpu_conv(x, kernel, *geometry), (x, kernel)


def _gpu_backward(
    stride: int, padding: int, dilation: int, inputs: tuple[Array, Array], grad: Array
) -> tuple[Array, Array]:
    x, kernel = inputs
    convolve = partial(plain_conv, stride=stride, padding=padding, dilation=dilation)
    kernel_shape = jax.ShapeDtypeStruct(kernel.shape, kernel.dtype)

    @jax.custom_batching.sequential_vmap
    def kernel_grad(x: Array, grad: Array) -> Array:
        return jax.linear_transpose(partial(convolve, x), kernel_shape)(grad)[0]

    (x_grad,) = jax.linear_transpose(lambda x: convolve(x, kernel), x)(grad)
    return x_grad, kernel_grad(x, grad)


gpu_conv.defvjp(_gpu_forward, _gpu_backward)


def taps(x: Array, size: int, stride: int, padding: int, dilation: int) -> list[Array]:
    """The shifted copy of `x` that each kernel entry multiplies, row by row."""
    x = jnp.pad(x, ((0, 0), (padding, padding), (padding, padding), (0, 0)))
    height, width = (side - dilation * (size - 1) for side in x.shape[1:3])
    offsets = range(0, size * dilation, dilation)
    return [x[:, i : i + height : stride, j : j + width : stride] for i in offsets for j in offsets]


def _patch_product(x: Array, kernel: Array) -> Array:
    """Windows that do not overlap need only a reshape and a matrix product."""
    size = kernel.shape[0]
    batch, rows, columns = x.shape[0], x.shape[1] // size, x.shape[2] // size
    x = x[:, : rows * size, : columns * size].reshape(batch, rows, size, columns, -1)
    patches = x.swapaxes(2, 3).reshape(batch, rows, columns, -1)
    return matmul(patches, kernel.reshape(-1, kernel.shape[-1]))


@partial(jax.custom_vjp, nondiff_argnums=(2, 3, 4))
def _cpu_conv(x: Array, kernel: Array, stride: int, padding: int, dilation: int) -> Array:
    """Inside a loop, XLA's own gradient of a conv misses the CPU's fast kernel by 15 times."""
    return lax.conv_general_dilated(
        as_factor(x), as_factor(kernel), (stride, stride), [(padding, padding)] * 2, None,
        (dilation, dilation), LAYOUT, preferred_element_type=jnp.float32,
    )  # fmt: skip


def _forward(x: Array, kernel: Array, *geometry: int) -> tuple[Array, tuple[Array, Array]]:
    return _cpu_conv(x, kernel, *geometry), (x, kernel)


def _backward(
    stride: int, padding: int, dilation: int, inputs: tuple[Array, Array], grad: Array
) -> tuple[Array, Array]:
    x, kernel = inputs
    if grad[..., 0].size < x.shape[-1]:
        return _backward_of_few_pixels(x, kernel, grad, stride, padding, dilation)
    size, mirrored = kernel.shape[0], kernel[::-1, ::-1].swapaxes(2, 3)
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


_cpu_conv.defvjp(_forward, _backward)
