"""Scaled dot-product attention."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.arithmetic import ceil_div
from t2s_jax.ops import hardware
from t2s_jax.ops.cpu.attention import dividing_last, head_by_head

LONG = 128
MOST_KEYS, BLOCK = 1024, 320
"""With more keys than this, the queries are taken in blocks of at most that many."""


def attention(query: Array, key: Array, value: Array, fused: bool = True) -> Array:
    """[B, N, heads, D] attends to [B, M, heads, D]. The softmax is float32."""
    here = hardware.current()
    if fused and here.fused_attention and _cudnn_takes(query, key):
        return _by_cudnn(query, key, value)
    if key.shape[1] > MOST_KEYS and query.shape[1] > BLOCK and here != hardware.PORTABLE:
        if here.platform == "cpu":
            return head_by_head(query, key, value, _in_blocks)
        return _in_blocks(query, key, value, BLOCK)
    return _whole(query, key, value)


def _whole(query: Array, key: Array, value: Array) -> Array:
    if hardware.current().platform == "cpu" and key.shape[1] >= LONG:
        return dividing_last(query, key, value)
    scores = jnp.einsum("bnhd,bmhd->bhnm", query * query.shape[-1] ** -0.5, key)
    weights = jax.nn.softmax(scores.astype(jnp.float32)).astype(value.dtype)
    return jnp.einsum("bhnm,bmhd->bnhd", weights, value)


def _cudnn_takes(query: Array, key: Array) -> bool:
    # Some cuDNN releases refuse very short sequences when they differentiate.
    long_enough = all(x.shape[1] >= 64 for x in (query, key))
    return query.dtype == jnp.bfloat16 and query.shape[-1] % 8 == 0 and long_enough


def _by_cudnn(query: Array, key: Array, value: Array, implementation: Any = "cudnn") -> Array:
    """Some of its releases refuse odd lengths, so those are padded, and it is told the true ones."""
    if query.shape[1] % 2 == key.shape[1] % 2 == 0:
        return jax.nn.dot_product_attention(query, key, value, implementation=implementation)
    # As functions of the arrays, the lengths gain a vmap's axis with them, which JAX 0.10 insists on.
    queries, keys = (
        jnp.where(x[:, 0, 0, 0] > 0, x.shape[1], x.shape[1]).astype(jnp.int32) for x in (query, key)
    )
    result = jax.nn.dot_product_attention(
        _padded(query, 8), _padded(key, 8), _padded(value, 8), implementation=implementation,
        query_seq_lengths=queries, key_value_seq_lengths=keys,
    )  # fmt: skip
    return result[:, : query.shape[1]]


def _in_blocks(query: Array, key: Array, value: Array, rows: int) -> Array:
    """No [N, M] array exists. The gradient works each block's weights out again."""
    batch, tokens, heads, width = query.shape
    count = ceil_div(tokens, rows)
    blocks = _padded(query, 8 * count).reshape(batch, count, -1, heads, width).swapaxes(0, 1)
    results = lax.map(jax.checkpoint(lambda block: _whole(block, key, value), prevent_cse=False), blocks)
    return results.swapaxes(0, 1).reshape(batch, -1, heads, width)[:, :tokens]


def _padded(x: Array, multiple: int) -> Array:
    return jnp.pad(x, ((0, 0), (0, -x.shape[1] % multiple), (0, 0), (0, 0)))
