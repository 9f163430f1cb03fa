"""The teacher: how it follows the student, and what it makes of the target crops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from t2s_jax.augment.strong import blank_outside
from t2s_jax.datasets.batch import Batch
from t2s_jax.losses.pseudo_labels import confident_share, pseudo_labels
from t2s_jax.losses.pull import Pixels, class_weights
from t2s_jax.method.keys import target_keys
from t2s_jax.method.method import Method
from t2s_jax.models.layers import TEACH
from t2s_jax.models.network import Network, Variables


class TargetPrediction(NamedTuple):
    image: Array
    """The clean target crops."""
    label: Array
    """[B, H, W]"""
    weight: Array
    """[B, H, W]"""
    confident_share: Array
    class_weights: Array
    """[C]: w_c of dynamic re-weighting."""
    pixels: Pixels | None
    """The target's keys, for the pull loss."""


def label_target(method: Method, teacher: Variables, batch: Batch) -> tuple[TargetPrediction, Any]:
    """Also returns the teacher's new running statistics, which serve only to evaluate it."""
    config, image = method.config, blank_outside(batch.target, batch.target_inside)
    output, statistics = method.run(Network.__call__, teacher, image, TEACH)
    pseudo = pseudo_labels(output.logits, batch.target_inside)
    per_image = config.self_training.ratio == "image"
    share = confident_share(pseudo, config.self_training.threshold, per_image)
    weight = jnp.where(batch.target_trusted, share, 0)
    by_class = class_weights(*pseudo, method.class_count, config.pull.reweight_power)
    pixels = target_keys(method, teacher, image, pseudo, output.stages) if method.terms.pull else None
    return TargetPrediction(image, pseudo.label, weight, share.mean(), by_class, pixels), statistics


def follow_student(teacher: dict[str, Any], student: dict[str, Any], step: Array, momentum: float) -> Any:
    """a·teacher + (1 - a)·student, with a = min(1 - 1/(step + 1), momentum)."""
    return optax.incremental_update(student, teacher, jnp.maximum(1 / (step + 1), 1 - momentum))
