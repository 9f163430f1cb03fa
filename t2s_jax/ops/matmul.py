"""Products with a weight matrix."""

import jax
import jax.numpy as jnp
from jax import Array

from t2s_jax.ops import hardware


def matmul(x: Array, kernel: Array) -> Array:
    """[..., in] and [in, out] to [..., out], in the dtype of `x`."""
    if hardware.current().platform == "gpu":  # as rows, or under `vmap` the gradient transposes `x` first
        return (x.reshape(-1, x.shape[-1]) @ kernel.astype(x.dtype)).reshape(*x.shape[:-1], -1)
    return _rounded_matmul(x, kernel) if hardware.rounds_by_hand() else x @ kernel.astype(x.dtype)


def as_factor(x: Array) -> Array:
    """What a product whose result is float32 should be given for `x`."""
    return x.astype(jnp.bfloat16) if hardware.rounds_by_hand() else x


def product(a: Array, b: Array) -> Array:
    return jnp.matmul(as_factor(a), as_factor(b), preferred_element_type=jnp.float32)


def _forward(x: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    return product(x, kernel), (x, kernel)


def _backward(inputs: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
    x, kernel = inputs
    rows = x.reshape(-1, x.shape[-1])
    row_grads = grad.reshape(-1, grad.shape[-1])
    return product(grad, kernel.T), product(rows.T, row_grads)


_rounded_matmul = jax.custom_vjp(product)
_rounded_matmul.defvjp(_forward, _backward)
