"""Scaled dot-product attention."""

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.ops import hardware


def attention(query: Array, key: Array, value: Array, fused: bool = True) -> Array:
    """[B, N, heads, D] attends to [B, M, heads, D]. The softmax is float32."""
    if fused and hardware.current().fused_attention and _cudnn_takes(query, key):
        return jax.nn.dot_product_attention(query, key, value, implementation="cudnn")
    scores = jnp.einsum("bnhd,bmhd->bhnm", query * query.shape[-1] ** -0.5, key)
    weights = jax.nn.softmax(scores.astype(jnp.float32)).astype(value.dtype)
    return jnp.einsum("bhnm,bmhd->bnhd", weights, value)


def _cudnn_takes(query: Array, key: Array) -> bool:
    # Some cuDNN releases refuse odd or very short sequences when they differentiate.
    lengths_fit = all(x.shape[1] % 2 == 0 and x.shape[1] >= 64 for x in (query, key))
    return query.dtype == jnp.bfloat16 and query.shape[-1] % 8 == 0 and lengths_fit
