"""Which kind of device the code being traced will run on."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


@dataclass(frozen=True)
class Hardware:
    platform: str
    fast_bfloat16: bool = False
    fused_attention: bool = False
    depthwise: str = "products"
    """On a GPU: the form of a depthwise conv, as `speed.depthwise`."""
    blocks_a_trip: int = 1
    """Of a loop over an encoder's blocks."""

    def compute_dtype(self, precision: str) -> jnp.dtype:
        """Resolves the `precision` setting."""
        if precision == "auto":
            precision = "bfloat16" if self.fast_bfloat16 else "float32"
        return jnp.dtype(precision)

    def activation_dtype(self, compute_dtype: jnp.dtype) -> jnp.dtype:
        """XLA's CPU back end is slow at all but products in bfloat16, so there only they take it."""
        return jnp.dtype("float32") if self.platform == "cpu" else compute_dtype


PORTABLE = Hardware("portable")
"""Plain forms only, for programs that must run anywhere."""

_assumed: ContextVar[Hardware | None] = ContextVar("hardware", default=None)


def cuda(compute_capability: float) -> Hardware:
    ampere_or_later = compute_capability >= 8
    return Hardware("gpu", fast_bfloat16=ampere_or_later, fused_attention=ampere_or_later)


def cpu(flags: set[str]) -> Hardware:
    # Zen 4 has the bfloat16 instructions and gains nothing; the second flag marks Zen 5.
    zen5 = {"avx512_bf16", "avx512_vp2intersect"} <= flags
    return Hardware("cpu", fast_bfloat16=zen5 or "amx_bf16" in flags)


def current() -> Hardware:
    return _assumed.get() or _detect()


@contextmanager
def assuming(hardware: Hardware) -> Iterator[None]:
    """Traces for other hardware than this machine's. Use a fresh `jax.jit` inside."""
    token = _assumed.set(hardware)
    try:
        yield
    finally:
        _assumed.reset(token)


@cache
def _detect() -> Hardware:
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        cpuinfo = Path("/proc/cpuinfo")
        return cpu(set(cpuinfo.read_text().split()) if cpuinfo.exists() else set())
    if "cuda" in device.client.platform_version.lower():
        return cuda(float(device.compute_capability))
    return Hardware(device.platform, fast_bfloat16=device.platform == "tpu")


def products_for(dtype: jnp.dtype) -> AbstractContextManager[None]:
    """Unless told otherwise, GPUs and TPUs round the inputs of float32 products."""
    return jax.default_matmul_precision("highest" if dtype == jnp.float32 else "bfloat16")


def rounds_by_hand() -> bool:
    """Whether `products_for` has asked for bfloat16 on a CPU, whose back end ignores that."""
    return current().platform == "cpu" and jax.default_matmul_precision.value == "bfloat16"


def jit(function: Callable[..., Any], **arguments: Any) -> Any:
    """`jax.jit`, with `compiler_options` beside any that are given."""
    options = compiler_options() | arguments.pop("compiler_options", {})
    return jax.jit(function, compiler_options=options, **arguments)


def compiler_options() -> dict[str, Any]:
    """Those for the current device that this release of XLA knows, and that XLA_FLAGS leaves open."""
    options = {"cpu": _CPU_OPTIONS, "gpu": _GPU_OPTIONS}.get(current().platform, {})
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: x for name, x in options.items() if name not in flags and _is_known((name, x))}


_CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,  # higher levels take far longer, for kernels that are no faster
    "xla_cpu_use_fusion_emitters": False,  # the newer ones compile slowly, and leave erf scalar
    "xla_disable_hlo_passes": "cse_barrier_expander",  # or barriers would go before they can act
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_GPU_OPTIONS = {  # choosing the tiles of Triton's products and norms takes most of a compilation
    "xla_gpu_enable_triton_gemm": False,
    "xla_disable_hlo_passes": "triton-softmax-rewriter",
}


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lax.optimization_barrier).lower(0.0).compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True
