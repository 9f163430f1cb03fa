"""The command `plan`."""

import logging
import re
import time
from argparse import Namespace
from typing import Any

import jax

from t2s_jax.commands.tables import plain_table
from t2s_jax.config import load_config
from t2s_jax.errors import UserError
from t2s_jax.files import require_file_path, write_json, write_text
from t2s_jax.ops import device
from t2s_jax.ops.absent_devices import ABSENT_DEVICES
from t2s_jax.progress import say
from t2s_jax.training.devices import Devices
from t2s_jax.training.flops import product_flops
from t2s_jax.training.method import Method
from t2s_jax.training.step import trace_step


def run(arguments: Namespace) -> None:
    if arguments.device not in ABSENT_DEVICES:
        raise UserError(f"--device must be one of {', '.join(ABSENT_DEVICES)}, not {arguments.device}.")
    for path in (arguments.output, arguments.hlo):
        require_file_path(path)
    config, target = (load_config(arguments.config, arguments.changes), ABSENT_DEVICES[arguments.device])
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.CRITICAL)  # it misses the real card

    devices = Devices(config.batch_size, target.devices())
    say(f"Compiling for {arguments.device}.")
    with device.assuming(target.hardware):
        method, start = Method.of(config), time.perf_counter()
        traced = trace_step(method, devices)
        try:
            compiled = traced.lower().compile(target.compiler_options)
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            reason = str(error).splitlines()[0]
            raise UserError(f"The step does not fit: {reason} Try --config.remat=true.") from error
    seconds = time.perf_counter() - start
    memory, program = compiled.memory_analysis(), compiled.as_text()
    parts = {
        "argument_bytes": memory.argument_size_in_bytes,
        "temporary_bytes": memory.temp_size_in_bytes,
        "output_bytes": memory.output_size_in_bytes,
        "donated_bytes": memory.alias_size_in_bytes,
    }
    peak = sum(parts.values()) - 2 * parts["donated_bytes"]
    result = parts | {
        "device": arguments.device,
        "device_count": devices.count,
        "precision": str(method.model.dtype),
        "peak_bytes": peak,
        "device_bytes": target.memory,
        "fits": peak <= target.memory,
        "flops": product_flops(traced.jaxpr),
        "host_callbacks": len(
            re.findall(r'custom_call_target="[^"]*callback|is_host_transfer=true', program)
        ),
        "compile_seconds": seconds,
    }
    print(_table(result))
    if devices.count < devices.available:
        say(f"It would use {devices.describe()}.")
    if arguments.output:
        write_json(arguments.output, result)
    if arguments.hlo:
        write_text(arguments.hlo, program)


def _table(result: dict[str, Any]) -> str:
    def gigabytes(part: str) -> str:
        return f"{result[f'{part}_bytes'] / 1e9:.2f} GB"

    return plain_table(
        [
            (f"{result['device']}, {result['precision']}", "per device"),
            ("arguments", gigabytes("argument")),
            ("temporaries", gigabytes("temporary")),
            ("outputs", gigabytes("output")),
            ("less donated", gigabytes("donated")),
            ("peak", gigabytes("peak")),
            (f"fits in {gigabytes('device')}", "yes" if result["fits"] else "no"),
            ("products in a step, all devices", f"{result['flops'] / 1e12:.2f} TFLOP"),
            ("compile time here", f"{result['compile_seconds']:.0f} s"),
        ]
    )
