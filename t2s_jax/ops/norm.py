"""Batch normalisation in float32, whose gradient keeps nothing large but the input."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops import shards

EPSILON = 1e-5
PIXELS = (0, 1, 2)


def normalise(x: Array, mean: Array, variance: Array, scale: Array, bias: Array) -> Array:
    centred = x.astype(jnp.float32) - mean
    return (centred * (lax.rsqrt(variance + EPSILON) * scale) + bias).astype(x.dtype)


def batch_norm(x: Array, scale: Array, bias: Array) -> tuple[Array, Array, Array]:
    """Normalises [B, H, W, C] by its own mean and biased variance, and returns those too."""
    values = lax.stop_gradient(x).astype(jnp.float32)
    mean = values.mean(PIXELS)
    variance = jnp.square(values - mean).mean(PIXELS)
    if spread := shards.devices_inside() > 1:
        means, variances = lax.all_gather(jnp.stack([mean, variance]), shards.AXIS).swapaxes(0, 1)
        mean = means.mean(0)
        variance = variances.mean(0) + means.var(0)
    return _by_own_statistics(spread, x, mean, variance, scale, bias), mean, variance


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _by_own_statistics(spread: bool, *inputs: Array) -> Array:
    return normalise(*inputs)


def _forward(spread: bool, *inputs: Array) -> tuple[Array, tuple[Array, ...]]:
    return normalise(*inputs), inputs[:4]


def _backward(spread: bool, inputs: tuple[Array, ...], grad: Array) -> tuple[Array, None, None, Array, Array]:
    """The input's gradient includes the paths through the mean and the variance."""
    x, mean, variance, scale = inputs
    count = x.size // x.shape[-1]
    inverse = lax.rsqrt(variance + EPSILON)
    grad = grad.astype(jnp.float32)
    centred = x.astype(jnp.float32) - mean
    bias_grad = grad.sum(PIXELS)
    scale_grad = (grad * centred).sum(PIXELS) * inverse
    shift, stretch = (
        lax.pmean(jnp.stack([bias_grad, scale_grad]), shards.AXIS) if spread else (bias_grad, scale_grad)
    )
    x_grad = (grad - shift / count - centred * (inverse * stretch / count)) * (inverse * scale)
    return x_grad.astype(x.dtype), None, None, scale_grad, bias_grad


_by_own_statistics.defvjp(_forward, _backward)
