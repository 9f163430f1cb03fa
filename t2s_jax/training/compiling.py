"""The step, jitted for a run's devices."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from t2s_jax.config.terms import batch_contents
from t2s_jax.datasets.batch import Batch
from t2s_jax.method.draws import Draws, draw_step
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState, state_shapes
from t2s_jax.method.step import Metrics, train_step
from t2s_jax.ops import shards
from t2s_jax.ops.hardware import compiler_options, products_for
from t2s_jax.training.devices import Devices


def jit_step(
    method: Method, devices: Devices, draw: Callable[[Method, Array, Array, Batch], Draws] = draw_step
) -> Any:
    """`step(state, batch) -> (state, metrics)`, which overwrites the state it is given."""

    def step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        with products_for(method.model.dtype), shards.spread_over(devices.mesh):
            return train_step(method, state, batch, draw(method, state.seed, state.step, batch))

    return jax.jit(
        step,
        in_shardings=(devices.replicated, devices.split),
        out_shardings=(devices.replicated, None),
        donate_argnums=0,
        compiler_options=compiler_options(),
    )


def trace_step(method: Method, devices: Devices) -> Any:
    """The step traced on shapes alone, ready to be lowered and compiled."""
    size, fields = method.config.batch_size, batch_contents(method.config).fields()
    batch = {name: jax.ShapeDtypeStruct((size, *f.shape), f.dtype) for name, f in fields.items()}
    return jit_step(method, devices).trace(state_shapes(method), Batch(**batch))
