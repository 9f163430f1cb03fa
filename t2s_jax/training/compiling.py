"""The step, jitted for a run's devices."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from ml_collections import ConfigDict

from t2s_jax.config.loading import with_changes
from t2s_jax.config.own_parts import require_defined
from t2s_jax.config.terms import batch_contents
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.errors import UserError
from t2s_jax.method.draws import Draws, draw_step
from t2s_jax.method.method import Method
from t2s_jax.method.schedule.schedule import Schedule
from t2s_jax.method.state import TrainState, state_shapes
from t2s_jax.method.step import Metrics, train_step
from t2s_jax.models.network import variable_shapes
from t2s_jax.ops import hardware
from t2s_jax.ops.shards import Shards
from t2s_jax.runtime.devices import Devices, sum_over_hosts
from t2s_jax.runtime.progress import say

_ROOM_FOR_STEP = 0.8
"""Of the memory that JAX may use. Evaluation, queued batches and the allocator's gaps need the rest."""
_CUDA_GRAPHS = {
    # In full: as an option of one program, the list cannot extend XLA's default.
    "all": "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,DYNAMIC_SLICE_FUSION,WHILE,CONVOLUTION",
    "off": "",
}


def jit_step(
    method: Method, devices: Devices, draw: Callable[[Method, Array, Array, Batch], Draws] = draw_step
) -> Any:
    """`step(state, batch) -> (state, metrics)`, which overwrites the state it is given."""
    config = method.config
    speed = method.config.speed
    require_defined(config)
    schedule = Schedule(
        Shards(devices.mesh),
        config.accumulate,
        together=passes_together(method),
        holds_back=not _spends_memory(method.config),
        # HRDA's teacher sees nine windows an image, which takes more memory than any pass of the student.
        waits_for_teacher=config.model.hrda,
        exchange_dtype=method.model.dtype,
    )
    method = replace(method, schedule=schedule)

    def step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        forms = replace(hardware.current(), depthwise=speed.depthwise, blocks_a_trip=speed.unroll)
        with hardware.assuming(forms), hardware.products_for(method.model.dtype):
            return train_step(method, state, batch, draw(method, state.seed, state.step, batch))

    return hardware.jit(
        step,
        in_shardings=(devices.replicated, devices.split),
        out_shardings=(devices.replicated, None),
        donate_argnums=() if method.shows_batch else 0,
        compiler_options=cuda_graph_options(speed.cuda_graphs),
    )


def cuda_graph_options(choice: str) -> dict[str, str]:
    """A program's own option would override the user's XLA_FLAGS."""
    option = "xla_gpu_enable_command_buffer"
    is_ours = hardware.current().platform == "gpu" and option not in os.environ.get("XLA_FLAGS", "")
    return {option: _CUDA_GRAPHS[choice]} if is_ours and choice in _CUDA_GRAPHS else {}


def trace_step(method: Method, devices: Devices) -> Any:
    """The step traced on shapes alone, ready to be lowered and compiled."""
    size = method.config.batch_size
    fields = batch_contents(method.config).fields()
    batch = {name: jax.ShapeDtypeStruct((size, *f.shape), f.dtype) for name, f in fields.items()}
    return jit_step(method, devices).trace(state_shapes(method), Batch(**batch))


def passes_together(method: Method) -> bool:
    """Not in an encoder with running statistics, which each pass moves on from where the last left them."""
    if not _spends_memory(method.config):
        return False
    return "encoder" not in variable_shapes(method.model).get("batch_stats", {})


def _spends_memory(config: ConfigDict) -> bool:
    """Resolves `speed.passes`, as if there were memory to spare."""
    if config.accumulate > 1:
        return False
    if config.speed.passes == "auto":
        return hardware.current().platform == "gpu" and not config.remat
    return config.speed.passes == "together"


def compile_for(method: Method, devices: Devices) -> tuple[Method, Any]:
    """`compile_to_fit` for the devices that are here."""
    return compile_to_fit(
        method,
        lambda each: trace_step(each, devices).lower().compile(),
        (devices.local[0].memory_stats() or {}).get("bytes_limit"),
        lambda short: bool(sum_over_hosts(np.array([short]))[0]),
    )


def compile_to_fit(
    method: Method,
    compile_step: Callable[[Method], Any],
    usable_bytes: int | None,
    on_any_host: Callable[[bool], bool] = bool,
) -> tuple[Method, Any]:
    """The compiled step, and its method: with `speed.passes=auto`, in turn if together leaves no room."""
    if method.config.speed.passes != "auto" or not _spends_memory(method.config):
        return method, compile_step(method)
    try:
        compiled = compile_step(method)
        short = usable_bytes is not None and peak_bytes(compiled) > _ROOM_FOR_STEP * usable_bytes
    except jax.errors.JaxRuntimeError as error:
        if not _is_out_of_memory(error):
            raise
        short = True
    if not on_any_host(short):
        return method, compiled
    say(
        "Memory is short, so compiling the passes to run in turn. --config.speed.passes=in_turn starts there."
    )
    method = replace(method, config=with_changes(method.config, {"speed.passes": "in_turn"}))
    return method, compile_step(method)


def peak_bytes(compiled: Any) -> int:
    """On one device: arguments, temporaries and outputs, less what is donated."""
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return held - memory.alias_size_in_bytes


@contextmanager
def explaining_lack_of_memory() -> Iterator[None]:
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if not _is_out_of_memory(error):
            raise
        reason = str(error).splitlines()[0]
        raise UserError(f"The step does not fit: {reason} Try --config.remat=true.") from error


def _is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error)
