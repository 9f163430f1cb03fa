"""Engines that change each pixel's colour alone, and so keep every edge where it is."""

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.augment.engines.engine import Engine, EngineInputs

_LEAST_VARIANCE = 4.0
"""In grey levels squared. It keeps a grey image's noise from being blown up into colours."""
_HIDDEN = 8


def match_histogram(image: Array, style: Array) -> Array:
    """Gives each channel of an image [H, W, 3] the histogram of `style`'s, which may have another size."""

    def channel(values: Array, wanted: Array) -> Array:
        levels, wanted = (jnp.round(x).clip(0, 255).astype(jnp.int32) for x in (values, wanted))
        shares, wanted_shares = (jnp.bincount(x.ravel(), length=256) / x.size for x in (levels, wanted))
        ranks = jnp.cumsum(shares) - shares / 2
        return (jnp.cumsum(wanted_shares) < ranks[:, None]).sum(1).astype(jnp.float32)[levels]

    return jax.vmap(channel, -1, -1)(image, style)


def transport(image: Array, style: Array) -> Array:
    """The linear map of least movement from the Gaussian of an image's colours to that of `style`'s.

    It is A = S^-½ (S^½ T S^½)^½ S^-½ for the covariances S and T (Pitié and Kokaram 2007).
    """

    def moments(x: Array) -> tuple[Array, Array]:
        centred = x.reshape(-1, 3) - (mean := x.mean((0, 1)))
        return mean, centred.T @ centred / len(centred) + _LEAST_VARIANCE * jnp.eye(3)

    def power(matrix: Array, exponent: float) -> Array:
        values, vectors = jnp.linalg.eigh(matrix)
        return vectors * jnp.maximum(values, _LEAST_VARIANCE) ** exponent @ vectors.T

    with jax.default_matmul_precision("highest"):
        (mean, spread) = moments(image)
        (wanted_mean, wanted_spread) = moments(style)
        root = power(spread, 0.5)
        inverse_root = power(spread, -0.5)
        return (image - mean) @ (
            inverse_root @ power(root @ wanted_spread @ root, 0.5) @ inverse_root
        ) + wanted_mean


def recolour(key: Array, image: Array) -> Array:
    """Blends an image [H, W, 3] with a random two-layer network of its pixels. Mean and spread stay."""
    first, bias, second, blend = jax.random.split(key, 4)
    mean = image.mean((0, 1))
    spread = image.std() + 1
    centred = (image - mean) / spread
    hidden = jax.nn.leaky_relu(
        centred @ jax.random.normal(first, (3, _HIDDEN)) + jax.random.normal(bias, (_HIDDEN,))
    )
    drawn = hidden @ jax.random.normal(second, (_HIDDEN, 3))
    drawn -= drawn.mean((0, 1))
    share = jax.random.uniform(blend)
    mixed = share * drawn / (drawn.std() + 1e-3) + (1 - share) * centred
    return mean + mixed * centred.std() / (mixed.std() + 1e-3) * spread


def _styles(key: Array, inputs: EngineInputs) -> Array:
    """Without a target, an image takes the colours of a recoloured copy of itself."""
    return _recoloured(key, inputs) if inputs.style is None else inputs.style


def _recoloured(key: Array, inputs: EngineInputs) -> Array:
    return jax.vmap(recolour)(jax.random.split(key, len(inputs.images)), inputs.images)


def _transported(key: Array, inputs: EngineInputs) -> Array:
    return jax.vmap(transport)(inputs.images, _styles(key, inputs))


HISTOGRAM = Engine(
    lambda key, inputs: jax.vmap(match_histogram)(inputs.images, _styles(key, inputs)), reads_style=True
)
TRANSPORT = Engine(_transported, reads_style=True)
INVERSE = Engine(
    lambda key, inputs: _transported(key, inputs._replace(images=255 - inputs.images)), reads_style=True
)
RECOLOUR = Engine(_recoloured)
