"""The pull loss's samplers, with static shapes and no sort.

Pixels are flat: a label is [N]. Queries come in 2C groups of n slots. A group belongs to one class
and shares one draw of negatives, and a class with many queries takes several groups.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.arithmetic import ceil_div
from t2s_jax.constants import IGNORE


class Pairs(NamedTuple):
    group_class: Array
    """[G]"""
    query_index: Array
    """[G, n]"""
    in_use: Array
    """[G, n]: the slots that hold a query."""
    negative_index: Array
    """[G, m], into the source pixels followed by the target pixels."""


def query_counts(pixels: Array, n: int, balanced: bool) -> Array:
    """Queries for each class from its pixel count [C]: ceil(C p(c) n) with CBQS, otherwise n."""
    if not balanced:
        return jnp.where(pixels > 0, n, 0)
    budget = len(pixels) * n
    total = jnp.maximum(pixels.sum(), 1)
    nearest = jnp.round(budget * (pixels / total)).astype(jnp.int32)
    # These products may wrap around, but their small difference is exact, as float32 is not.
    return nearest + (budget * pixels - nearest * total > 0)


def percentile(values: Array, counted: Array, percent: float) -> Array:
    """`numpy.percentile` of the `counted` non-negative `values`, by bisecting their bits."""
    position = percent / 100 * jnp.maximum(counted.sum() - 1, 0)
    ranks = jnp.stack([jnp.floor(position), jnp.ceil(position)])
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)

    def try_bit(i: Array, found: Array) -> Array:
        trial = found | (1 << (30 - i))
        smaller = (counted & (bits < trial[:, None])).sum(1)
        return jnp.where(smaller <= ranks, trial, found)

    found = lax.fori_loop(0, 31, try_bit, jnp.zeros(2, jnp.int32))
    low, high = lax.bitcast_convert_type(found, jnp.float32)
    return low + (high - low) * (position - ranks[0])


def negative_candidates(
    classes: Array, source_label: Array, target_label: Array, confidence: Array, percent: float
) -> tuple[Array, Array]:
    """Masks [G, N] of the source and the target pixels that may be negatives of `classes` [G]."""
    labelled = target_label != IGNORE
    unreliable = labelled & (confidence < percentile(confidence, labelled, percent))
    source = (source_label != IGNORE) & (source_label != classes[:, None])
    return source, unreliable & (target_label != classes[:, None])


def draw_queries(
    key: Array, label: Array, class_count: int, n: int, balanced: bool
) -> tuple[Array, Array, Array]:
    """A `Pairs`'s `group_class`, `query_index` and `in_use`."""
    counts = query_counts((label == jnp.arange(class_count)[:, None]).sum(1), n, balanced)
    groups = ceil_div(counts, n)
    first_group = jnp.cumsum(groups) - groups
    # The sum of ceil(C p(c)) is below 2C.
    group = jnp.arange(2 * class_count if balanced else class_count)
    group_class = (first_group <= group[:, None]).sum(1) - 1
    slot = (group - first_group[group_class])[:, None] * n + jnp.arange(n)

    def draw_group(key: Array, members: Array) -> Array:
        return _nth_true(members, jax.random.randint(key, (n,), 0, members.sum()))

    index = jax.vmap(draw_group)(jax.random.split(key, len(group)), label == group_class[:, None])
    return group_class, index, slot < counts[group_class, None]


def draw_negatives(key: Array, source: Array, target: Array, m: int, equalised: bool) -> Array:
    """m indices for each row of the candidate masks. With DENPS, half are from each domain."""

    def draw_group(key: Array, source: Array, target: Array) -> Array:
        boundary = source.sum()
        total = source.sum() + target.sum()
        halved = equalised & (boundary > 0) & (boundary < total)
        from_source = jnp.arange(m) < m // 2
        low = jnp.where(halved & ~from_source, boundary, 0)
        high = jnp.where(halved & from_source, boundary, total)
        return _nth_true(jnp.concatenate([source, target]), jax.random.randint(key, (m,), low, high))

    return jax.vmap(draw_group)(jax.random.split(key, len(source)), source, target)


def _nth_true(mask: Array, ranks: Array) -> Array:
    index = jnp.searchsorted(jnp.cumsum(mask), ranks, side="right")
    return jnp.minimum(index, len(mask) - 1)  # an empty mask gives a valid index, left unused
