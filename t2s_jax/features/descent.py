"""Gradient descent on frozen features: of the trials' probes, of the head, and of its detail branch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from t2s_jax.ops.hardware import products_for

Loss = Callable[[Any, Array], Array]
"""It takes the parameters, and a key from which it may draw its batch and its dropout."""


class Descent(NamedTuple):
    params: Any
    moments: Any


def warmed_up_adamw(rate: float, steps: int, decay: float) -> optax.GradientTransformation:
    schedule = optax.warmup_cosine_decay_schedule(rate / 25, rate, steps // 10, steps + 1)
    return optax.adamw(schedule, weight_decay=decay)


def take_step(
    loss: Loss, optimizer: optax.GradientTransformation, seed: int, step: Array, state: Descent
) -> Descent:
    """Its last two arguments are those of `lax.fori_loop`'s body."""
    key = jax.random.fold_in(jax.random.key(seed, impl="rbg"), step)
    with products_for(jnp.dtype("float32")):
        grads = jax.grad(loss)(state.params, key)
    updates, moments = optimizer.update(grads, state.moments, state.params)
    return Descent(optax.apply_updates(state.params, updates), moments)
