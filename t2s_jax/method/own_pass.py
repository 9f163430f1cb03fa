"""The student's pass for a loss that a config file has added."""

import zlib
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.losses.own import LOSSES, LossInputs
from t2s_jax.method.draws import Draws
from t2s_jax.method.method import Method
from t2s_jax.method.passes import unmasked_crops
from t2s_jax.method.schedule.objective import Loss, Term
from t2s_jax.method.teacher import TargetPrediction
from t2s_jax.models.layers import TRAIN
from t2s_jax.models.network import Encoded, Network, Variables
from t2s_jax.ops.resize import resize_bilinear
from t2s_jax.ops.shards import without_copies


class _Shown(NamedTuple):
    image: Array
    label: Array
    weight: Array
    confidence: Array


def own_losses(
    method: Method,
    name: str,
    images: dict[str, Array],
    source_label: Array,
    target: TargetPrediction | None,
    draws: Draws,
    step: Array,
) -> Loss:
    """The one term of the loss `name`."""
    domain = method.config.losses[name].images
    ones = jnp.ones(source_label.shape)
    shown = _Shown(
        images["pseudo_target" if domain == "pseudo_target" else "source"], source_label, ones, ones
    )
    is_target = jnp.arange(len(ones)) >= {"target": 0, "both": len(ones) // 2}.get(domain, len(ones))
    if domain in ("target", "both") and target is not None:
        of_target = _Shown(target.image, target.label, target.weight, target.confidence)
        shown = (
            of_target if domain == "target" else jax.tree.map(partial(_by_image, is_target), of_target, shown)
        )
    # Its keys come from its name, so that adding a loss leaves all other draws as they were.
    own_key = jax.random.fold_in(draws.keys.query_dropout, jnp.uint32(zlib.crc32(name.encode())))
    dropout_key, key = jax.random.split(own_key)
    term = Term(unmasked_crops(method, shown.image, draws, dropout_key), (*shown[1:], is_target), (key, step))
    return Loss(partial(_weighted_loss, method, name), {name: term})


def _by_image(chosen: Array, first: Array, second: Array) -> Array:
    return jnp.where(chosen.reshape(-1, *[1] * (first.ndim - 1)), first, second)


def _weighted_loss(
    method: Method, name: str, student: Variables, term: Term, encoded: Encoded | None
) -> tuple[Array, Any]:
    (image, kept, corner, dropout_key), (label, weight, confidence, is_target), (key, step) = term
    output, batch_stats = method.run(
        Network.__call__, student, image, TRAIN, corner, key=dropout_key, kept=kept, encoded=encoded
    )
    logits = resize_bilinear(output.logits, label.shape[1:])
    settings = method.config.losses[name]
    params = without_copies(student["params"].get("losses", {})).get(name)
    inputs = LossInputs(
        logits, output.stages, image, label, weight, step, settings, confidence, is_target, params
    )
    value = jnp.asarray(LOSSES[name].function(key, inputs), jnp.float32)
    if value.ndim:
        raise ValueError(f"The loss {name} must give one number, not an array {list(value.shape)}.")
    return settings.weight * value, (batch_stats, {"loss/{}": value})
