"""The Dice loss, which a short training needs in order to find small objects."""

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.constants import IGNORE
from t2s_jax.ops.resize import resize_bilinear

_SMOOTHING = 0.005
"""A share of the crop. A speck that is smaller weighs less than a whole class."""


def dice_loss(logits: Array, label: Array) -> Array:
    """Of logits [B, h, w, C] and labels [B, H, W], over the classes that each crop holds.

    It is a mean over crops, so it does not depend on how a batch is shared out.
    """
    probability = jax.nn.softmax(resize_bilinear(logits, label.shape[1:])) * (label != IGNORE)[..., None]
    is_label = label[..., None] == jnp.arange(logits.shape[-1])
    area = is_label.mean((1, 2))
    overlap = (probability * is_label).mean((1, 2))
    dice = (2 * overlap + _SMOOTHING) / (probability.mean((1, 2)) + area + _SMOOTHING)
    is_held = area > 0
    return (((1 - dice) * is_held).sum(-1) / jnp.maximum(is_held.sum(-1), 1)).mean()
