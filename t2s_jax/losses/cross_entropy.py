"""The cross-entropy of L_source, L_target and L_masked."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.ops.resize import resize_bilinear


def cross_entropy(logits: Array, label: Array, weight: Array) -> Array:
    """Logits [B, h, w, C] against labels and pixel weights [B, H, W].

    The mean is over all pixels: an ignored one adds zero and still counts in the divisor.
    """
    log_probability = jax.nn.log_softmax(resize_bilinear(logits, label.shape[1:]))
    is_label = label[..., None] == jnp.arange(logits.shape[-1])
    return -(jnp.where(is_label, log_probability, 0).sum(-1) * weight).mean()


def class_weight_of(label: Array, class_weights: Sequence[float]) -> Array:
    """Each pixel's weight by its class, or 1 if there are no `class_weights`."""
    if not class_weights:
        return jnp.ones(label.shape)
    return ((label[..., None] == jnp.arange(len(class_weights))) * jnp.array(class_weights)).sum(-1)
