"""Differentiates each term by itself, and each part of its batch, which bounds the memory."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import lax

from t2s_jax.method.schedule.objective import (
    Loss,
    Metrics,
    Objective,
    Term,
    copies_by_part,
    row,
    stacked,
    with_term,
)
from t2s_jax.ops.shards import SPLIT, Shards, in_part


def term_by_term(shards: Shards, parts: int, loss: Loss, student: Any) -> Objective:
    """Several terms are turns of a loop, so that one is compiled."""
    params = student["params"]
    if len(loss.terms) == 1:
        ((name, term),) = loss.terms.items()
        alone = one_term(shards, parts, loss, term, student)
        return alone._replace(metrics=with_term({}, name, alone.metrics, shards.norm(alone.grads)))

    def take_turn(carry: Any, term: Term) -> tuple[Any, Any]:
        grads, batch_stats = carry
        new = one_term(shards, parts, loss, term, {"params": params, "batch_stats": batch_stats})
        numbers = new.total, new.metrics, shards.norm(new.grads)
        return (optax.tree.add(grads, new.grads), new.batch_stats), numbers

    terms = [_on_batch(shards, term, _batch_of(term)) for term in loss.terms.values()]
    start = copies_by_part(shards, optax.tree.zeros_like(params)), student["batch_stats"]
    (grads, batch_stats), (values, each, norms) = lax.scan(take_turn, start, stacked(terms))
    metrics: Metrics = {}
    for i, name in enumerate(loss.terms):
        metrics = with_term(metrics, name, row(each, i), norms[i])
    return Objective(values.sum(), grads, batch_stats, metrics)


def one_term(shards: Shards, parts: int, loss: Loss, term: Term, student: Any) -> Objective:
    """The mean over the batch's parts."""
    copies = copies_by_part(shards, student["params"])

    def of_part(part: Any, batch_stats: Any) -> Objective:
        def value_at(params: Any) -> Any:
            return loss.of(
                {"params": params, "batch_stats": batch_stats}, _on_batch(shards, term, part), None
            )

        (value, (new_stats, metrics)), grads = jax.value_and_grad(value_at, has_aux=True)(copies)
        return Objective(value, grads, new_stats, metrics)

    def add_part(carry: Any, numbered: Any) -> tuple[Any, Any]:
        (grads, batch_stats) = carry
        (number, part) = numbered
        with in_part(number, parts):
            new = of_part(part, batch_stats)
        return (optax.tree.add_scale(grads, 1 / parts, new.grads), new.batch_stats), (new.total, new.metrics)

    if parts == 1:
        return of_part(_batch_of(term), student["batch_stats"])
    start = copies_by_part(shards, optax.tree.zeros_like(student["params"])), student["batch_stats"]
    numbered = jnp.arange(parts), shards.into_parts(_batch_of(term), parts)
    (grads, batch_stats), each = lax.scan(add_part, start, numbered)
    value, metrics = jax.tree.map(lambda x: x.mean(0), each)
    return Objective(value, grads, batch_stats, metrics)


def _batch_of(term: Term) -> tuple[Any, ...]:
    return term.crops.image, term.crops.kept, term.by_image


def _on_batch(shards: Shards, term: Term, batch: Any) -> Term:
    image, kept, by_image = shards.placed(batch, SPLIT)
    return Term(term.crops._replace(image=image, kept=kept), by_image, term.shared)
