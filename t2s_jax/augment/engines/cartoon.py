"""Flattened, saturated colours with dark edges."""

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.augment.blur import gaussian_blur
from t2s_jax.augment.colour import grey, scale_saturation
from t2s_jax.augment.engines.engine import Engine, EngineInputs


def _smooth_within_regions(images: Array, reach: int) -> Array:
    """A 3x3 bilateral filter whose taps are `reach` apart."""
    height, width = images.shape[1:3]
    padded = jnp.pad(images, ((0, 0), (reach, reach), (reach, reach), (0, 0)), mode="edge")
    offsets = (0, reach, 2 * reach)
    near = jnp.stack([padded[:, y : y + height, x : x + width] for y in offsets for x in offsets])
    weights = jnp.exp(-jnp.square(near - images).mean(-1, keepdims=True) / (2 * 18.0**2))
    return (weights * near).sum(0) / weights.sum(0)


def _translate(key: Array, inputs: EngineInputs) -> Array:
    level_key, saturation_key = jax.random.split(key)
    each = (len(inputs.images), 1, 1, 1)
    flat = inputs.images
    for reach in (1, 2, 4):
        flat = _smooth_within_regions(flat, reach)
    brightness = grey(flat)
    band = 255 / jax.random.randint(level_key, each, 6, 11)
    banded = flat * (jnp.floor(brightness / band) + 0.5) * band / jnp.maximum(brightness, band / 2)
    saturation = jax.random.uniform(saturation_key, each, minval=1.5, maxval=2.2)
    darker_than_around = gaussian_blur(brightness, 1.5, 1.5) - brightness
    ink = jnp.clip((darker_than_around - 4) / 4, 0, 1)
    return scale_saturation(banded.clip(0, 255), saturation) * (1 - 0.85 * ink)


CARTOON = Engine(_translate)
