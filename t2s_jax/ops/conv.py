"""Convolution on [B, H, W, C] with kernels [k, k, in, out] and symmetric padding."""

from functools import partial

import jax
from jax import Array, lax

from t2s_jax.ops import hardware
from t2s_jax.ops.cpu import winograd
from t2s_jax.ops.cpu.conv import cpu_conv
from t2s_jax.ops.matmul import matmul
from t2s_jax.ops.order import together
from t2s_jax.ops.taps import LAYOUT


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
    return cpu_conv(x, kernel, stride, padding, dilation)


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


def _patch_product(x: Array, kernel: Array) -> Array:
    """Windows that do not overlap need only a reshape and a matrix product."""
    size = kernel.shape[0]
    batch = x.shape[0]
    rows = x.shape[1] // size
    columns = x.shape[2] // size
    x = x[:, : rows * size, : columns * size].reshape(batch, rows, size, columns, -1)
    patches = x.swapaxes(2, 3).reshape(batch, rows, columns, -1)
    return matmul(patches, kernel.reshape(-1, kernel.shape[-1]))
