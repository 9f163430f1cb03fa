"""Picking rows from tables whose rows are spread over devices."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops.shards import AXIS, SPLIT, WHOLE, Shards


def gather_rows(tables: Sequence[Array], index: Array, shards: Shards = Shards()) -> Array:
    """`concatenate(tables)[index]`, for tables [N, D]. Only the chosen rows travel between devices."""
    if shards.count == 1:
        return jnp.concatenate(tables)[index]

    def own_rows(tables: Sequence[Array], index: Array) -> Array:
        rows = jnp.zeros((), tables[0].dtype)
        start = 0
        for table in tables:
            local = index - start - lax.axis_index(AXIS) * len(table)
            held = (local >= 0) & (local < len(table))
            rows = jnp.where(held[..., None], table[local.clip(0, len(table) - 1)], rows)
            start += shards.count * len(table)
        return rows[None]

    # One device holds each row and the others add zeros, so the sum is exact in any type.
    by_device = shards.mapped(own_rows, (SPLIT, WHOLE), SPLIT)(tables, index)
    return shards.placed(lax.reduce_sum(by_device, (0,)), WHOLE)
