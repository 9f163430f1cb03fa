"""Test-time augmentation by the mirror image."""

import jax
import jax.numpy as jnp
from jax import Array


def merge_mirrored(plain: Array, turned_back: Array, by_probability: bool = False) -> Array:
    """The mean of two maps of scores or, `by_probability`, the logarithm of their probabilities' sum."""
    if by_probability:
        return jnp.logaddexp(jax.nn.log_softmax(plain), jax.nn.log_softmax(turned_back))
    return (plain + turned_back) / 2
