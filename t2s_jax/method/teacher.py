"""The teacher: how it follows the student, and what it makes of the target crops."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from t2s_jax.augment.strong import blank_outside
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.losses.pseudo_labels import (
    PSEUDO_LABELS,
    PseudoLabelInputs,
    PseudoLabels,
    confident_share,
    pseudo_labels,
)
from t2s_jax.losses.pull import Pixels, class_weights
from t2s_jax.method.keys import target_keys
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState
from t2s_jax.models.layers import TEACH
from t2s_jax.models.network import Encoded, Network, Variables
from t2s_jax.ops.mirror import merge_mirrored
from t2s_jax.ops.resize import resize_bilinear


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
    confidence: Array
    """[B, H, W]"""
    rule_state: Any
    """The new state of the rule that made the labels."""


def label_target(
    method: Method, teacher: Variables, batch: Batch, stages: Mapping[str, Sequence[Array]], state: TrainState
) -> tuple[TargetPrediction, Any]:
    """Also returns the teacher's new running statistics, which serve only to evaluate it."""
    config = method.config
    image = blank_outside(batch.target, batch.target_inside)
    encoded = {name: Encoded(list(each)) for name, each in stages.items()}
    (pseudo, pixels, logits), statistics = method.schedule.in_parts(
        lambda crops: _predict(method, teacher, *crops), (image, batch.target_inside, encoded)
    )
    per_image = config.self_training.ratio == "image"
    share = confident_share(pseudo, config.self_training.threshold, per_image)
    rule = config.self_training.label_by
    settings = method.settings_of("pseudo_labels", rule)
    inputs = PseudoLabelInputs(pseudo.label, pseudo.confidence, logits, share, state.step, settings)
    label, weight, rule_state = PSEUDO_LABELS[rule].function(inputs, state.parts.get("pseudo_labels"))
    weight = jnp.where(batch.target_trusted, jnp.asarray(weight, jnp.float32), 0)
    by_class = class_weights(pseudo.label, pseudo.confidence, method.class_count, config.pull.reweight_power)
    label = label.astype(jnp.uint8)
    target = TargetPrediction(
        image, label, weight, share.mean(), by_class, pixels, pseudo.confidence, rule_state
    )
    return target, statistics


def _predict(
    method: Method, teacher: Variables, image: Array, inside: Array, encoded: dict[str, Encoded]
) -> tuple[tuple[PseudoLabels, Pixels | None, Array], Any]:
    output, statistics = method.run(Network.__call__, teacher, image, TEACH, encoded=encoded.get("target"))
    logits = output.logits
    if method.config.teacher.mirror:
        other, _ = method.run(
            Network.__call__, teacher, image[:, :, ::-1], TEACH, encoded=encoded.get("mirrored")
        )
        plain, turned_back = (
            resize_bilinear(x, inside.shape[1:]) for x in (logits, other.logits[:, :, ::-1])
        )
        logits = merge_mirrored(plain, turned_back, by_probability=True)
    pseudo = pseudo_labels(logits, inside)
    pixels = target_keys(method, teacher, image, pseudo, output.stages) if method.terms.pull else None
    return (pseudo, pixels, logits), statistics


def follow_student(teacher: dict[str, Any], student: dict[str, Any], step: Array, momentum: float) -> Any:
    """a·teacher + (1 - a)·student, with a = min(1 - 1/(step + 1), momentum)."""
    return optax.incremental_update(student, teacher, jnp.maximum(1 / (step + 1), 1 - momentum))
