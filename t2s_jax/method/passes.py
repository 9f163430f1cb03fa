"""The student's cross-entropy passes. Each is differentiated alone, which bounds the memory."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from t2s_jax.losses.cross_entropy import cross_entropy
from t2s_jax.losses.feature_distance import feature_distance, thing_cells
from t2s_jax.method.draws import Draws
from t2s_jax.method.method import Method
from t2s_jax.method.views import View
from t2s_jax.models import hrda
from t2s_jax.models.layers import INFER, TRAIN
from t2s_jax.models.network import Network, Output, Variables
from t2s_jax.ops import shards


class Objective(NamedTuple):
    """L and its gradient, summed over the passes so far."""

    total: Array
    grads: Any
    """On several devices, each has its own until the step adds them up."""
    batch_stats: Any
    metrics: dict[str, Array]


def segmentation_passes(
    method: Method, student: Variables, frozen: Variables | None, views: dict[str, View], draws: Draws
) -> Objective:
    """L_source + 0.005·L_fd, then L_target and L_masked, as turns of one compiled loop."""
    settings, anchors = method.config.feature_distance, None
    if frozen is not None:
        anchor = method.run_in_parts(Network.encode, frozen, views["source"].image, INFER)[0][-1]
        things = thing_cells(views["source"].label, anchor.shape[1:3], settings.classes, settings.min_share)
        anchors = (anchor, things)

    def take_turn(carry: Any, turn: Any) -> tuple[Any, Any]:
        (grads, batch_stats), (index, view, weight, corner, key) = carry, turn

        def loss(params: Any, batch_stats: Any, part: tuple[View, Any]) -> tuple[Array, Any]:
            view, own_anchors = shards.split(part)
            variables = {"params": params, "batch_stats": batch_stats}
            output, batch_stats = method.run(
                Network.__call__, variables, view.image, TRAIN, corner, view.kept, key=key
            )
            entropy, distance = _cross_entropy_of(output, view, corner), jnp.zeros(())
            if frozen is not None:
                anchor, own_things = own_anchors
                distance = feature_distance(output.stages[-1], anchor, own_things & (index == 0))
                if (parts := method.config.accumulate) > 1:  # its mean is over the whole batch's cells
                    distance *= parts * own_things.sum() / jnp.maximum(things.sum(), 1)
            return weight * entropy + settings.weight * distance, (batch_stats, (entropy, distance))

        value, terms, new, batch_stats = differentiate(
            method, loss, student["params"], batch_stats, (view, anchors)
        )
        return (optax.tree.add(grads, new), batch_stats), (value, *terms, shards.norm(new))

    turns = (
        jnp.arange(len(views)),
        jax.tree.map(lambda *each: jnp.stack(shards.split(each)), *views.values()),
        jnp.array([method.view_weights[name] for name in views]),
        draws.corners,
        jax.random.split(draws.keys.view_dropout, len(views)),
    )
    start = (shards.copies(optax.tree.zeros_like(student["params"])), student["batch_stats"])
    (grads, batch_stats), (values, entropies, distances, norms) = lax.scan(take_turn, start, turns)
    metrics = {f"loss/{name}": entropies[i] for i, name in enumerate(views)}
    metrics |= {f"gradient_norm/{name}": norms[i] for i, name in enumerate(views)}
    if frozen is not None:
        metrics["loss/feature_distance"] = distances[0]
    return Objective(values.sum(), grads, batch_stats, metrics)


def differentiate(
    method: Method,
    loss: Callable[[Any, Any, Any], tuple[Array, Any]],
    params: Any,
    batch_stats: Any,
    batch: Any,
) -> tuple[Array, Any, Any, Any]:
    """The loss, its terms and its gradient, as means over the batch's parts; and the running statistics.

    `loss(params, batch_stats, part)` gives `(value, (batch_stats, terms))`.
    """
    parts, copies = method.config.accumulate, shards.copies(params)

    def one(batch_stats: Any, part: Any) -> tuple[Any, Any]:
        (value, (batch_stats, terms)), grads = jax.value_and_grad(loss, has_aux=True)(
            copies, batch_stats, part
        )
        return (value, terms, grads), batch_stats

    def add_part(carry: Any, numbered: Any) -> tuple[Any, Any]:
        with shards.in_part(numbered[0], parts):
            (value, terms, grads), batch_stats = one(carry[1], numbered[1])
        return (optax.tree.add_scale(carry[0], 1 / parts, grads), batch_stats), (value, terms)

    if parts == 1:
        (value, terms, grads), batch_stats = one(batch_stats, batch)
        return value, terms, grads, batch_stats
    start = (shards.copies(optax.tree.zeros_like(params)), batch_stats)
    (grads, batch_stats), each = lax.scan(
        add_part, start, (jnp.arange(parts), shards.into_parts(batch, parts))
    )
    value, terms = jax.tree.map(jnp.mean, each)
    return value, terms, grads, batch_stats


def _cross_entropy_of(output: Output, view: View, corner: Array | None) -> Array:
    fused = cross_entropy(output.logits, view.label, view.weight)
    if corner is None or output.detail_logits is None:
        return fused
    label, weight = hrda.window(view.label, corner), hrda.window(view.weight, corner)
    detail = cross_entropy(output.detail_logits, label, weight)
    return (1 - hrda.DETAIL_LOSS_WEIGHT) * fused + hrda.DETAIL_LOSS_WEIGHT * detail
