"""The teacher's labels for the target, and how much they count (DACS, Tranheden et al. 2021)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from t2s_jax.constants import IGNORE
from t2s_jax.ops.resize import resize_bilinear


class PseudoLabels(NamedTuple):
    label: Array
    """uint8 [B, H, W]; IGNORE on padding."""
    confidence: Array
    """The largest softmax value."""


def pseudo_labels(logits: Array, inside: Array) -> PseudoLabels:
    """From the teacher's logits [B, h, w, C]; `inside` [B, H, W] is false on padding."""
    logits = resize_bilinear(logits, inside.shape[1:])
    confidence = 1 / jnp.exp(logits - logits.max(-1, keepdims=True)).sum(-1)
    return PseudoLabels(jnp.where(inside, logits.argmax(-1), IGNORE).astype(jnp.uint8), confidence)


def confident_share(pseudo: PseudoLabels, threshold: float, per_image: bool) -> Array:
    """The share of pixels at or above `threshold`, as [B, 1, 1] or [1, 1, 1]."""
    axes = (1, 2) if per_image else (0, 1, 2)
    inside = pseudo.label != IGNORE
    confident = inside & (pseudo.confidence >= threshold)
    return confident.sum(axes, keepdims=True) / jnp.maximum(inside.sum(axes, keepdims=True), 1)
