"""The student's pass for the pull loss."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array

from t2s_jax.losses.pull import Pixels, prototypes, pull_loss
from t2s_jax.method.draws import Draws
from t2s_jax.method.keys import PullKeys, pull_keys
from t2s_jax.method.method import Method
from t2s_jax.method.passes import Objective, differentiate
from t2s_jax.method.teacher import TargetPrediction
from t2s_jax.models.layers import TRAIN
from t2s_jax.models.network import Network, Variables
from t2s_jax.ops import order, shards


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
    crops = _query_crops(method, images, source_label, lesson)
    class_weights = _class_weights(method, lesson)

    def loss(keys: PullKeys, params: Any, batch_stats: Any, crops: tuple[Array, Array]) -> tuple[Array, Any]:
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

    def pull_alone() -> Objective:
        keys = pull_keys(method, teacher, images, source_label, lesson and lesson.pixels)
        weighted, value, grads, batch_stats = differentiate(
            method, partial(loss, keys), params, tally.batch_stats, crops
        )
        return Objective(weighted, grads, batch_stats, {"loss/pull": value} | _similarity(keys, method))

    pull = order.after(tally.total, pull_alone)
    others = jnp.maximum(shards.norm(tally.grads, "encoder"), 1e-20)
    metrics = tally.metrics | pull.metrics
    metrics |= {
        "gradient_norm/pull": shards.norm(pull.grads),
        "pull/gradient_ratio": shards.norm(pull.grads, "encoder") / others,
        "pull/class_weight": class_weights,
    }
    grads = optax.tree.add(tally.grads, pull.grads)
    return Objective(tally.total + pull.total, grads, pull.batch_stats, metrics)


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


def _similarity(keys: PullKeys, method: Method) -> dict[str, Array]:
    if keys.target is None:
        return {}
    source, target = (prototypes(each, method.class_count) for each in (keys.source, keys.target))
    in_both = source.any(-1) & target.any(-1)
    return {"pull/similarity": jnp.where(in_both, (source * target).sum(-1), jnp.nan)}
