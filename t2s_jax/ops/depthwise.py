"""The 3x3 depthwise convolution."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops import hardware
from t2s_jax.ops.conv import gpu_conv, plain_conv
from t2s_jax.ops.cpu.depthwise import shift_and_add
from t2s_jax.ops.taps import padded_by, sum_of_taps, taps


def depthwise_conv(x: Array, kernel: Array, dilation: int = 1) -> Array:
    """[B, H, W, C] and [3, 3, 1, C] to [B, H, W, C]."""
    here = hardware.current()
    if here.platform == "cpu":
        return shift_and_add(x, kernel, dilation)
    if here.platform == "tpu":  # for a small batch, its grouped conv is mostly padding and layout copies
        return sum_of_taps(padded_by(x, dilation), kernel, dilation)
    if here.platform == "gpu":
        if dilation > 1:
            # XLA writes a dilated conv's gradient as a conv whose window is the whole image. The barrier
            # keeps the result in its own type: for BatchNorm's passes over it, XLA would store float32.
            return lax.optimization_barrier(_fused_taps(x, kernel, dilation))
        if here.depthwise_by_conv:
            return gpu_conv(x, kernel.astype(x.dtype), 1, 1, 1)
        return _fused_taps(x, kernel, 1)
    return plain_conv(x, kernel.astype(x.dtype), 1, dilation, dilation)


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def _fused_taps(x: Array, kernel: Array, dilation: int) -> Array:
    """Shifted products for a GPU, which fuses them with their neighbours. Its gradients add up in float32."""
    return sum_of_taps(padded_by(x, dilation), kernel, dilation)


def _gpu_forward(x: Array, kernel: Array, dilation: int) -> tuple[Array, tuple[Array, Array]]:
    return _fused_taps(x, kernel, dilation), (x, kernel)


def _gpu_backward(dilation: int, inputs: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
    # Without the barrier, whatever made them is computed again for each tap, and stored in float32.
    (x, grad) = lax.optimization_barrier((inputs[0], grad))
    kernel = inputs[1]
    sums = [(tap * grad.astype(jnp.float32)).sum((0, 1, 2)) for tap in taps(x, 3, 1, dilation, dilation)]
    kernel_grad = jnp.stack(sums).reshape(kernel.shape)
    if dilation > 1:  # or the decoder's wide maps linger until its other branches are done
        grad, kernel_grad = lax.optimization_barrier((grad, kernel_grad))
    return _fused_taps(grad, kernel[::-1, ::-1], dilation), kernel_grad


_fused_taps.defvjp(_gpu_forward, _gpu_backward)
