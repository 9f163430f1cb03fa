"""The command `plan`."""

import re
from argparse import Namespace
from typing import Any

from t2s_jax.commands import runtime
from t2s_jax.commands.tables import plain_table
from t2s_jax.config import load_config
from t2s_jax.diagnostics.absent_devices import ABSENT_DEVICES
from t2s_jax.diagnostics.plan import Plan
from t2s_jax.errors import UserError
from t2s_jax.runtime.progress import say


def run(arguments: Namespace) -> None:
    arguments.device = re.sub(r"(?<=0)x(?=[248]$)", "-", arguments.device)
    if arguments.device not in ABSENT_DEVICES:
        raise UserError(f"--device must be one of {', '.join(ABSENT_DEVICES)}, not {arguments.device}.")
    ledger = runtime.ledger_for(arguments, arguments.output, arguments.hlo)
    plan = Plan(load_config(arguments.config, arguments.changes), arguments.device)
    say(f"Compiling for {arguments.device}. This can take minutes.")
    result, program = plan.compile(arguments.quick)
    print(_table(result))
    if plan.devices.count < plan.devices.available:
        say(f"It would use {plan.devices.describe()}.")
    if arguments.output:
        ledger.write_json(arguments.output, result)
    if arguments.hlo:
        ledger.write_text(arguments.hlo, program)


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
            (
                f"fits in JAX's {gigabytes('usable')} of {gigabytes('device')}",
                "yes" if result["fits"] else "no",
            ),
            ("products in a step, all devices", f"{result['flops'] / 1e12:.2f} TFLOP"),
            (
                "exchanges between devices in a step",
                "{count}, of {size:.1f} MB".format(
                    size=result["collectives"]["bytes"] / 1e6, **result["collectives"]
                ),
            ),
            ("the student's passes run", result["passes"].replace("_", " ")),
            ("kernels launched in a step", f"{result['kernels']:,}"),
            ("waits of the host in a step", str(result["host_waits"])),
            ("compile time here", f"{result['compile_seconds']:.0f} s"),
        ]
    )
