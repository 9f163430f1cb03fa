"""The teacher's labels for the target, and how much they count (DACS, Tranheden et al. 2021)."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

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


class PseudoLabelInputs(NamedTuple):
    """What a rule for pseudo-labels is given, for the whole batch. H and W are the crop's sides.

    Args:
        label: the teacher's likeliest classes, [B, H, W]; 255 on padding.
        confidence: their probabilities, [B, H, W].
        logits: the teacher's, [B, h, w, C], at the decoder's stride.
        confident_share: the share of pixels at or above `self_training.threshold`, which broadcasts.
        step: the number of steps done.
        settings: the rule's own section of the config.

    Example:
        >>> def sure_pixels(inputs: t2s_jax.PseudoLabelInputs, state):
        ...     return inputs.label, inputs.confidence > 0.9, state
        >>> sure_pixels(t2s_jax.PseudoLabelInputs(None, jnp.ones(1), None, None, 0, {}), {})[1].tolist()
        [True]
    """

    label: Array
    confidence: Array
    logits: Array
    confident_share: Array
    step: Array
    settings: Any


class PseudoLabelSpec(NamedTuple):
    """A rule, as an entry of `PSEUDO_LABELS`. Its key there is a value of `self_training.label_by`.

    Args:
        function: takes `PseudoLabelInputs` and its state. It gives the labels, their weights in L_target, and
            its new state. It runs under `jit`. The weights are then zeroed in `target.margins`.
        settings: its own keys, `pseudo_labels.NAME.*`, with their defaults.
        first_state: takes the config, and gives an array or a dictionary of arrays, which checkpoints keep.

    Example:
        >>> def soft(inputs, state):
        ...     return inputs.label, inputs.confidence**inputs.settings.power, state
        >>> t2s_jax.PSEUDO_LABELS["soft"] = t2s_jax.PseudoLabelSpec(soft, {"power": 2.0})
        >>> t2s_jax.defaults().pseudo_labels.soft.power
        2.0
    """

    function: Callable[[PseudoLabelInputs, Any], tuple[Array, Array, Any]]
    settings: Mapping[str, Any] = {}
    first_state: Callable[[Any], Any] | None = None


def _by_confident_share(inputs: PseudoLabelInputs, state: Any) -> tuple[Array, Array, Any]:
    return inputs.label, inputs.confident_share, state


PSEUDO_LABELS = {"confident_share": PseudoLabelSpec(_by_confident_share)}
