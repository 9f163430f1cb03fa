"""The student's pass for the pull loss."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from t2s_jax.losses.pull import Pixels, prototypes, pull_loss
from t2s_jax.method.draws import Draws
from t2s_jax.method.keys import PullKeys, pull_keys
from t2s_jax.method.method import Method
from t2s_jax.method.passes import unmasked_crops
from t2s_jax.method.schedule.objective import Loss, Term
from t2s_jax.method.teacher import TargetPrediction
from t2s_jax.models.layers import TRAIN
from t2s_jax.models.network import Encoded, Network, Variables


def pull_weight(method: Method, step: Array) -> Array:
    """λ at this step."""
    settings = method.config.pull
    progress = (step + 1 - settings.start_step) / max(settings.ramp_steps, 1)
    return settings.weight * jnp.clip(progress, 0, 1)


def pull_losses(
    method: Method,
    teacher: Variables,
    teacher_stages: Mapping[str, Sequence[Array]],
    images: dict[str, Array],
    source_label: Array,
    target: TargetPrediction | None,
    draws: Draws,
    weight: Array,
) -> Loss:
    """The one term λ·L_pull(q, k⁺, k⁻, w), where λ is `weight`."""
    keys = pull_keys(method, teacher, images, source_label, target and target.pixels, teacher_stages)
    image, label = _query_crops(method, images, source_label, target)
    shared = draws.keys.pairs, keys, _class_weights(method, target), weight
    term = Term(unmasked_crops(method, image, draws, draws.keys.query_dropout), label, shared)
    return Loss(partial(_weighted_pull_loss, method), {"pull": term})


def _weighted_pull_loss(
    method: Method, student: Variables, term: Term, encoded: Encoded | None
) -> tuple[Array, Any]:
    crops, label, (pair_key, keys, class_weights, weight) = term
    features, batch_stats = method.run(
        Network.project, student, crops.image, TRAIN, key=crops.key, stages=encoded and encoded.stages
    )
    value = pull_loss(
        pair_key,
        _to_draw_from(method, Pixels.on_grid(features, label)),
        _to_draw_from(method, keys.source),
        keys.target and _to_draw_from(method, keys.target),
        class_weights,
        method.pull_settings,
        keys.positives,
        method.schedule.gather,
    )
    metrics = {"loss/pull": value, "pull/class_weight": class_weights} | _similarity(keys, method)
    return weight * value, (batch_stats, metrics)


def _to_draw_from(method: Method, pixels: Pixels) -> Pixels:
    features, *maps = pixels.flat()
    return Pixels(features, *method.schedule.for_sampling(maps))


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
