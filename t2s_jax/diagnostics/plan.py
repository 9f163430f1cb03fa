"""Compiles the step for an absent accelerator, and reads what it would need there."""

import logging
import time
from typing import Any

import jax
from ml_collections import ConfigDict

from t2s_jax.diagnostics.absent_devices import ABSENT_DEVICES, LEAST_EFFORT
from t2s_jax.diagnostics.collectives import count_collectives
from t2s_jax.diagnostics.flops import product_flops
from t2s_jax.diagnostics.hlo import HOST_CALLBACK
from t2s_jax.diagnostics.launches import count_launches, largest_conv_window
from t2s_jax.method.method import Method
from t2s_jax.ops import hardware
from t2s_jax.runtime.devices import Devices
from t2s_jax.training.compiling import (
    compile_to_fit,
    explaining_lack_of_memory,
    passes_together,
    peak_bytes,
    trace_step,
)


class Plan:
    """The step of `config`, lowered for one of `ABSENT_DEVICES`."""

    def __init__(self, config: ConfigDict, device_name: str) -> None:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_enable_compilation_cache", False)
        logging.getLogger("jax._src.xla_bridge").setLevel(logging.CRITICAL)  # it misses the real card
        self.device_name = device_name
        self.target = ABSENT_DEVICES[device_name]
        self.devices = Devices(config.batch_size, self.target.devices(), config.accumulate)
        with hardware.assuming(self.target.hardware):
            self._lower(Method.of(config))

    def _lower(self, method: Method) -> None:
        traced = trace_step(method, self.devices)
        self.method = method
        self.flops = product_flops(traced.jaxpr)
        self.lowered = traced.lower()
        self._together = passes_together(method)

    def compile(self, quick: bool = False) -> tuple[dict[str, Any], str]:
        """The figures for one device, and the compiled program's text."""

        def compile_step(method: Method) -> Any:
            if method is not self.method:
                self._lower(method)
            return self.lowered.compile(self.target.compiler_options | (_least_effort() if quick else {}))

        start = time.perf_counter()
        with explaining_lack_of_memory(), hardware.assuming(self.target.hardware):
            _, compiled = compile_to_fit(self.method, compile_step, self.target.usable_memory)
        seconds = time.perf_counter() - start
        memory = compiled.memory_analysis()
        program = compiled.as_text()
        parts = {
            "argument_bytes": memory.argument_size_in_bytes,
            "temporary_bytes": memory.temp_size_in_bytes,
            "output_bytes": memory.output_size_in_bytes,
        }
        peak = peak_bytes(compiled)
        figures = parts | {
            "donated_bytes": memory.alias_size_in_bytes,
            "device": self.device_name,
            "device_count": self.devices.count,
            "precision": str(self.method.model.dtype),
            "peak_bytes": peak,
            "device_bytes": self.target.memory,
            "usable_bytes": self.target.usable_memory,
            "fits": peak <= self.target.usable_memory,
            "flops": self.flops,
            "host_callbacks": len(HOST_CALLBACK.findall(program)),
            "collectives": count_collectives(program),
            "passes": "together" if self._together else "in_turn",
            **count_launches(program),
            "largest_conv_window": largest_conv_window(program),
            "quick": quick,
            "compile_seconds": seconds,
        }
        if self.target.hardware.platform == "tpu":  # its host launches the whole program, loops and all
            figures |= {"kernels": 1, "host_waits": figures["host_callbacks"]}
        return figures, program


def _least_effort() -> dict[str, Any]:
    known = "jax_exec_time_optimization_effort" in jax.config.values  # until JAX 0.12
    return LEAST_EFFORT if known else {"optimization_level": "O0"}
