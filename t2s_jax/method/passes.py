"""The student's cross-entropy passes. Each is differentiated alone, which bounds the memory."""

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


class Objective(NamedTuple):
    """L and its gradient, summed over the passes so far."""

    total: Array
    grads: Any
    batch_stats: Any
    metrics: dict[str, Array]


def segmentation_passes(
    method: Method, student: Variables, frozen: Variables | None, views: dict[str, View], draws: Draws
) -> Objective:
    """L_source + 0.005·L_fd, then L_target and L_masked, as turns of one compiled loop."""
    settings, params = method.config.feature_distance, student["params"]
    if frozen is not None:
        source = views["source"]
        anchor = method.run(Network.encode, frozen, source.image, INFER)[0][-1]
        things = thing_cells(source.label, anchor.shape[1:3], settings.classes, settings.min_share)

    def loss(params: Any, batch_stats: Any, turn: Any) -> tuple[Array, Any]:
        index, view, weight, corner, key = turn
        variables = {"params": params, "batch_stats": batch_stats}
        output, batch_stats = method.run(Network.__call__, variables, view.image, TRAIN, corner, key=key)
        entropy, distance = _cross_entropy_of(output, view, corner), jnp.zeros(())
        if frozen is not None:
            distance = feature_distance(output.stages[-1], anchor, things & (index == 0))
        return weight * entropy + settings.weight * distance, (batch_stats, entropy, distance)

    def take_turn(carry: Any, turn: Any) -> tuple[Any, Any]:
        grads, batch_stats = carry
        (value, aux), new = jax.value_and_grad(loss, has_aux=True)(params, batch_stats, turn)
        batch_stats, entropy, distance = aux
        grads = optax.tree.add(grads, new)
        return (grads, batch_stats), (value, entropy, distance, optax.tree.norm(new))

    turns = (
        jnp.arange(len(views)),
        jax.tree.map(lambda *each: jnp.stack(each), *views.values()),
        jnp.array([method.view_weights[name] for name in views]),
        draws.corners,
        jax.random.split(draws.keys.view_dropout, len(views)),
    )
    start = (optax.tree.zeros_like(params), student["batch_stats"])
    (grads, batch_stats), (values, entropies, distances, norms) = lax.scan(take_turn, start, turns)
    metrics = {f"loss/{name}": entropies[i] for i, name in enumerate(views)}
    metrics |= {f"gradient_norm/{name}": norms[i] for i, name in enumerate(views)}
    if frozen is not None:
        metrics["loss/feature_distance"] = distances[0]
    return Objective(values.sum(), grads, batch_stats, metrics)


def _cross_entropy_of(output: Output, view: View, corner: Array | None) -> Array:
    fused = cross_entropy(output.logits, view.label, view.weight)
    if corner is None or output.detail_logits is None:
        return fused
    label, weight = hrda.window(view.label, corner), hrda.window(view.weight, corner)
    detail = cross_entropy(output.detail_logits, label, weight)
    return (1 - hrda.DETAIL_LOSS_WEIGHT) * fused + hrda.DETAIL_LOSS_WEIGHT * detail
