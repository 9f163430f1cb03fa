"""The terms of a step's objective as a `Schedule` takes them, and what it makes of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.ops.shards import Shards

Metrics = dict[str, Array]


class Crops(NamedTuple):
    """What the student sees for one term."""

    image: Array
    kept: Array | None
    """With token masking: the tokens that stay."""
    corner: Array | None
    """Of HRDA's detail window."""
    key: Array
    """For dropout."""


class Term(NamedTuple):
    crops: Crops
    by_image: Any
    """Whatever else its loss reads that has a row for each image, such as labels."""
    shared: Any = None
    """The rest, such as its weight."""


class Loss(NamedTuple):
    """Terms of the objective that have one form."""

    of: Callable[[Any, Term, Any], tuple[Array, tuple[Any, Metrics]]]
    """`of(variables, term, encoded)` gives `(weighted value, (running statistics, metrics))`.

    `encoded` is the encoder's output for the term's crops, or None if the encoder has yet to see them.
    """
    terms: dict[str, Term]


class Objective(NamedTuple):
    """L and its gradient, summed over the passes so far."""

    total: Array
    grads: Any
    batch_stats: Any
    metrics: Metrics


def with_term(metrics: Metrics, name: str, own: Metrics, gradient_norm: Array) -> Metrics:
    """Adds a term's metrics to those so far, with its name in place of `{}`."""
    own = {key.format(name): x for key, x in own.items()} | {f"gradient_norm/{name}": gradient_norm}
    return metrics | {key: metrics[key] + x if key in metrics else x for key, x in own.items()}


def gradient_ratio(shards: Shards, name: str, grads: Any, earlier_grads: Any) -> Metrics:
    return {f"{name}/gradient_ratio": shards.norm(grads) / jnp.maximum(shards.norm(earlier_grads), 1e-20)}


def copies_by_part(shards: Shards, params: dict[str, Any]) -> dict[str, Any]:
    """Of the encoder, the decoder and so on, whose gradients can then be taken apart."""
    return {name: shards.copies(part) for name, part in params.items()}


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def row(tree: Any, index: int | Array) -> Any:
    return jax.tree.map(lambda x: x[index], tree)
