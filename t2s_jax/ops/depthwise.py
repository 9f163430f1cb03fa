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
        at_once = here.depthwise == "reduction"
        if dilation > 1:
            # XLA writes a dilated conv's gradient as a conv whose window is the whole image. The barrier
            # keeps the result in its own type: for BatchNorm's passes over it, XLA would store float32.
            return lax.optimization_barrier(_fused_taps(x, kernel, dilation, at_once))
        if here.depthwise == "conv":
            return gpu_conv(x, kernel.astype(x.dtype), 1, 1, 1)
        return _fused_taps(x, kernel, 1, at_once)
    return plain_conv(x, kernel.astype(x.dtype), 1, dilation, dilation)


@partial(jax.custom_vjp, nondiff_argnums=(2, 3))
def _fused_taps(x: Array, kernel: Array, dilation: int, at_once: bool) -> Array:
    """Shifted products for a GPU, which fuses them with their neighbours. Its gradients add up in float32."""
    return sum_of_taps(padded_by(x, dilation), kernel, dilation)


def _gpu_forward(x: Array, kernel: Array, dilation: int, at_once: bool) -> tuple[Array, tuple[Array, Array]]:
    return _fused_taps(x, kernel, dilation, at_once), (x, kernel)


def _gpu_backward(
    dilation: int, at_once: bool, inputs: tuple[Array, Array], grad: Array
) -> tuple[Array, Array]:
    # Without the barrier, whatever made them is computed again for each tap, and stored in float32.
    (x, grad) = lax.optimization_barrier((inputs[0], grad))
    kernel = inputs[1]
    products = (tap * grad.astype(jnp.float32) for tap in taps(x, 3, 1, dilation, dilation))
    sums = _summed_at_once(list(products)) if at_once else [each.sum((0, 1, 2)) for each in products]
    kernel_grad = jnp.stack(sums).reshape(kernel.shape)
    if dilation > 1:  # or the decoder's wide maps linger until its other branches are done
        grad, kernel_grad = lax.optimization_barrier((grad, kernel_grad))
    return _fused_taps(grad, kernel[::-1, ::-1], dilation, at_once), kernel_grad


def _summed_at_once(products: list[Array]) -> list[Array]:
    """One reduction with nine results, which XLA cannot part into nine passes over the inputs."""
    zeros = [jnp.float32(0)] * len(products)
    return lax.reduce(products, zeros, lambda sums, terms: list(map(jnp.add, sums, terms)), (0, 1, 2))


_fused_taps.defvjp(_gpu_forward, _gpu_backward)
