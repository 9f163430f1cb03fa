"""Takes all terms through the encoder under one `vmap`, so that a GPU launches its small kernels once."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from t2s_jax.method.schedule.objective import (
    Crops,
    Loss,
    Metrics,
    Objective,
    Term,
    copies_by_part,
    gradient_ratio,
    row,
    stacked,
    with_term,
)
from t2s_jax.ops.shards import Shards

_TERMS = "terms"


def all_terms(
    shards: Shards, losses: dict[str, Loss], student: Any, encode: Callable[[Any, Crops], Any]
) -> Objective:
    """Each term still gets a gradient of its own, for the log."""
    heads = copies_by_part(shards, student["params"])
    encoder = heads.pop("encoder")
    terms = {name: (loss, term) for loss in losses.values() for name, term in loss.terms.items()}

    def through_heads(encoded: Any) -> tuple[Any, list[Objective]]:
        """Term by term, since each moves the heads' running statistics."""
        cotangents = []
        objectives = []
        batch_stats = student["batch_stats"]
        for i, (loss, term) in enumerate(terms.values()):
            (value, (batch_stats, metrics)), (grads, cotangent) = jax.value_and_grad(
                partial(_from_encoded, loss, term, encoder, batch_stats), (0, 1), has_aux=True
            )(heads, row(encoded, i))
            cotangents.append(cotangent)
            objectives.append(Objective(value, grads, batch_stats, metrics))
        return stacked(cotangents), objectives

    def through_encoder(crops: Crops) -> tuple[Any, list[Objective]]:
        encoded, backward = jax.vjp(lambda each: encode({"params": {"encoder": each}}, crops), encoder)
        # Gathering over a vmap's axis copies nothing. It lets each term have a head of its own.
        cotangents, objectives = through_heads(lax.all_gather(encoded, _TERMS))
        return backward(row(cotangents, lax.axis_index(_TERMS)))[0], objectives

    crops = stacked([term.crops for _, term in terms.values()])
    encoder_grads, objectives = jax.vmap(through_encoder, out_axes=(0, None), axis_name=_TERMS)(crops)

    metrics: Metrics = {}
    for name, each, norm in zip(terms, objectives, jax.vmap(shards.norm)(encoder_grads), strict=True):
        metrics = with_term(metrics, name, each.metrics, jnp.hypot(norm, shards.norm(each.grads)))
    metrics |= _ratios(shards, losses, encoder_grads)
    grads = reduce(optax.tree.add, [each.grads for each in objectives])
    grads["encoder"] = _sum_of(encoder_grads, 0, len(terms))
    total = jnp.stack([each.total for each in objectives]).sum()
    return Objective(total, grads, objectives[-1].batch_stats, metrics)


def _from_encoded(loss: Loss, term: Term, encoder: Any, batch_stats: Any, heads: Any, encoded: Any) -> Any:
    return loss.of({"params": heads | {"encoder": encoder}, "batch_stats": batch_stats}, term, encoded)


def _ratios(shards: Shards, losses: dict[str, Loss], by_term: Any) -> Metrics:
    ratios: Metrics = {}
    start = 0
    for name, loss in losses.items():
        stop = start + len(loss.terms)
        if start:
            ratios |= gradient_ratio(shards, name, _sum_of(by_term, start, stop), _sum_of(by_term, 0, start))
        start = stop
    return ratios


def _sum_of(tree: Any, start: int, stop: int) -> Any:
    """Of some rows, element by element, which XLA fuses into whatever reads the sum."""
    return reduce(optax.tree.add, [row(tree, i) for i in range(start, stop)])
