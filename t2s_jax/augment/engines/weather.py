"""Snow and frost of severity 1 to 3 (after Michaelis et al. 2019), from procedural textures."""

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.augment.colour import grey
from t2s_jax.augment.engines.engine import Engine, EngineInputs
from t2s_jax.ops.resize import resize_bilinear

# One column for each severity.
SNOW_THRESHOLD = (1.65, 1.4, 1.2)
SNOW_IMAGE_SHARE = (0.8, 0.7, 0.7)
FROST_IMAGE_SHARE = (1.0, 0.8, 0.7)
FROST_SHARE = (0.4, 0.6, 0.7)
STREAK_LENGTH = 8


def _noise(key: Array, images: Array, grain: int) -> Array:
    """Smooth noise [B, H, W, 1] with blobs of about `grain` pixels."""
    batch, height, width, _ = images.shape
    coarse = jax.random.normal(key, (batch, height // grain + 2, width // grain + 2, 1))
    return resize_bilinear(coarse, (height, width))


def _snow(key: Array, images: Array, severity: Array) -> Array:
    flake_key, wind_key = jax.random.split(key)
    flakes = _noise(flake_key, images, 3) > jnp.array(SNOW_THRESHOLD)[severity]
    slants = [
        sum(jnp.roll(flakes, (i, slant * i // 2), (1, 2)) * 1.0 for i in range(STREAK_LENGTH))
        for slant in (-1, 1)
    ]
    streaks = jnp.where(jax.random.bernoulli(wind_key, 0.5, severity.shape), slants[0], slants[1])
    share = jnp.array(SNOW_IMAGE_SHARE)[severity]
    whitened = share * images + (1 - share) * jnp.maximum(images, 1.5 * grey(images) + 127.5)
    return whitened + 255 * streaks / STREAK_LENGTH


def _frost(key: Array, images: Array, severity: Array) -> Array:
    haze_key, *vein_keys = jax.random.split(key, 4)
    veins = sum(
        jnp.exp(-6 * jnp.abs(_noise(vein_key, images, grain)))
        for vein_key, grain in zip(vein_keys, (4, 11, 29), strict=True)
    )
    ice = jnp.clip(0.4 + 0.15 * _noise(haze_key, images, 64) + 0.25 * veins, 0, 1)
    texture = ice * jnp.array([215.0, 235.0, 255.0])
    return jnp.array(FROST_IMAGE_SHARE)[severity] * images + jnp.array(FROST_SHARE)[severity] * texture


def _translate(key: Array, inputs: EngineInputs) -> Array:
    kind_key, severity_key, texture_key = jax.random.split(key, 3)
    each = (len(inputs.images), 1, 1, 1)
    drawn = (texture_key, inputs.images, jax.random.randint(severity_key, each, 0, 3))
    return jnp.where(jax.random.bernoulli(kind_key, 0.5, each), _snow(*drawn), _frost(*drawn))


WEATHER = Engine(_translate)
