"""Batch normalisation in float32, whose gradient keeps nothing large but the input."""

import jax
import jax.numpy as jnp
from jax import Array, lax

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
    return _by_own_statistics(x, mean, variance, scale, bias), mean, variance


_by_own_statistics = jax.custom_vjp(normalise)


def _forward(*inputs: Array) -> tuple[Array, tuple[Array, ...]]:
    return normalise(*inputs), inputs[:4]


def _backward(inputs: tuple[Array, ...], grad: Array) -> tuple[Array, None, None, Array, Array]:
    """The input's gradient includes the paths through the mean and the variance."""
    x, mean, variance, scale = inputs
    count = x.size // x.shape[-1]
    inverse = lax.rsqrt(variance + EPSILON)
    grad, centred = grad.astype(jnp.float32), x.astype(jnp.float32) - mean
    bias_grad = grad.sum(PIXELS)
    scale_grad = (grad * centred).sum(PIXELS) * inverse
    x_grad = (grad - bias_grad / count - centred * (inverse * scale_grad / count)) * (inverse * scale)
    return x_grad.astype(x.dtype), None, None, scale_grad, bias_grad


_by_own_statistics.defvjp(_forward, _backward)
