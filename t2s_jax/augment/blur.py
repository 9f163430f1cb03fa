"""Gaussian blur."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax


def gaussian_blur(images: Array, sigma: Array | float, largest_sigma: float) -> Array:
    """Blurs [B, H, W, C] by one sigma, or one an image, with reflected borders."""
    radius = math.ceil(4 * largest_sigma)
    offsets = jnp.arange(-radius, radius + 1).reshape(-1, 1, 1, 1, 1)
    weights = jax.nn.softmax(-0.5 * (offsets / jnp.reshape(sigma, (-1, 1, 1, 1))) ** 2, axis=0)
    for axis in (1, 2):
        side = images.shape[axis]
        padded = jnp.pad(images, [(radius * (a == axis),) * 2 for a in range(4)], mode="reflect")
        taps = [w * lax.slice_in_dim(padded, i, i + side, axis=axis) for i, w in enumerate(weights)]
        images = sum(taps[1:], taps[0])
    return images


def random_blur(key: Array, images: Array, low: float, high: float) -> Array:
    return gaussian_blur(images, jax.random.uniform(key, (len(images),), minval=low, maxval=high), high)
