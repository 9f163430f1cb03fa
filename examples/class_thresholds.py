"""A threshold for each class's pseudo-labels, which follows that class's mean confidence.

t2s --config examples/class_thresholds.py --config.pseudo_labels.by_class.momentum=0.99
"""

from typing import Any

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

import t2s_jax


def by_class(inputs: t2s_jax.PseudoLabelInputs, thresholds: jax.Array) -> tuple[Any, Any, Any]:
    members = jax.nn.one_hot(inputs.label, len(thresholds))  # padding is in no class
    pixels = members.sum((0, 1, 2))
    means = (members * inputs.confidence[..., None]).sum((0, 1, 2)) / jnp.maximum(pixels, 1)
    momentum = inputs.settings.momentum
    thresholds = jnp.where(pixels > 0, momentum * thresholds + (1 - momentum) * means, thresholds)
    return inputs.label, inputs.confidence >= members @ thresholds, thresholds


def first_thresholds(config: ConfigDict) -> jax.Array:
    return jnp.full(len(config.classes), 1 / len(config.classes))


t2s_jax.PSEUDO_LABELS["by_class"] = t2s_jax.PseudoLabelSpec(by_class, {"momentum": 0.9}, first_thresholds)


def get_config() -> ConfigDict:
    config = t2s_jax.shipped("demo")
    config.self_training.label_by = "by_class"
    return config
