"""The student's pass for the pull loss."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from t2s_jax.losses.pull import Pixels, prototypes, pull_loss
from t2s_jax.method.draws import Draws
from t2s_jax.method.keys import PullKeys, pull_keys
from t2s_jax.method.method import Method
from t2s_jax.method.passes import Objective, differentiate
from t2s_jax.method.teacher import TargetPrediction
from t2s_jax.models.layers import TRAIN
from t2s_jax.models.network import Network, Variables
from t2s_jax.ops import shards


def pull_weight(method: Method, step: Array) -> Array:
    """λ at this step."""
    settings = method.config.pull
    progress = (step + 1 - settings.start_step) / max(settings.ramp_steps, 1)
    return settings.weight * jnp.clip(progress, 0, 1)


def add_pull_pass(
    method: Method,
    tally: Objective,
    params: Any,
    teacher: Variables,
    images: dict[str, Array],
    source_label: Array,
    lesson: TargetPrediction | None,
    draws: Draws,
    weight: Array,
) -> Objective:
    """Adds λ·L_pull(q, k⁺, k⁻, w) to the objective so far, where λ is `weight`."""
    # Without this XLA may start these passes early, beside the others' activations.
    images, objective = lax.optimization_barrier((images, tally))
    keys = pull_keys(method, teacher, images, source_label, lesson and lesson.pixels)
    crops = _query_crops(method, images, source_label, lesson)
    class_weights = _class_weights(method, lesson)

    def loss(params: Any, batch_stats: Any, crops: tuple[Array, Array]) -> tuple[Array, Any]:
        student, (image, label) = {"params": params, "batch_stats": batch_stats}, crops
        features, batch_stats = method.run(
            Network.project, student, image, TRAIN, key=draws.keys.query_dropout
        )
        queries = Pixels.on_grid(features, label)
        value = pull_loss(
            draws.keys.pairs,
            queries,
            keys.source,
            keys.target,
            class_weights,
            method.pull_settings,
            keys.positives,
        )
        return weight * value, (batch_stats, value)

    weighted, value, grads, batch_stats = differentiate(method, loss, params, objective.batch_stats, crops)
    metrics = {"loss/pull": value} | _diagnostics(keys, class_weights, grads, objective.grads)
    total_grads = optax.tree.add(objective.grads, grads)
    return Objective(objective.total + weighted, total_grads, batch_stats, objective.metrics | metrics)


def _query_crops(
    method: Method, images: dict[str, Array], source_label: Array, target: TargetPrediction | None
) -> tuple[Array, Array]:
    domain = method.config.pull.queries_from
    if domain == "target" and target is not None:
        return target.image, target.label
    return images[domain], source_label


def _class_weights(method: Method, target: TargetPrediction | None) -> Array:
    if target is not None and method.config.pull.reweight:
        return target.class_weights
    return jnp.full(method.class_count, 1 / method.class_count)


def _diagnostics(keys: PullKeys, class_weights: Array, grads: Any, other_grads: Any) -> dict[str, Array]:
    others = jnp.maximum(shards.norm(other_grads, "encoder"), 1e-20)
    metrics = {
        "gradient_norm/pull": shards.norm(grads),
        "pull/gradient_ratio": shards.norm(grads, "encoder") / others,
        "pull/class_weight": class_weights,
    }
    if keys.target is not None:
        source, target = (prototypes(each, len(class_weights)) for each in (keys.source, keys.target))
        in_both = source.any(-1) & target.any(-1)
        metrics["pull/similarity"] = jnp.where(in_both, (source * target).sum(-1), jnp.nan)
    return metrics
