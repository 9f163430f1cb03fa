"""Compiles every shipped config for an absent device. Configs that give one program share its figures."""

import argparse
import hashlib
import json
from pathlib import Path

import jax

from t2s_jax.config import load_config
from t2s_jax.config.loading import shipped_names
from t2s_jax.diagnostics.absent_devices import ABSENT_DEVICES
from t2s_jax.diagnostics.plan import Plan
from t2s_jax.errors import UserError
from t2s_jax.runtime.files import write_json, write_text


def summary(plan: Plan, quick: bool, folder: Path) -> str:
    """Keeps the figures and the program in `folder`, so that a second run goes on where this one stops."""
    digest = hashlib.sha256(plan.lowered.as_text().encode()).hexdigest()[:8]
    path = folder / f"{plan.device_name}{'-quick' * quick}-{digest}.json"
    if not path.exists():
        figures, program = plan.compile(quick)
        write_text(path.with_suffix(".hlo"), program)
        write_json(path, figures)
    figures = json.loads(path.read_text())
    return (
        f"program {digest}, {figures['peak_bytes'] / 1e9:.2f} GB, {figures['flops'] / 1e12:.2f} TFLOP, "
        f"passes {figures['passes']}, {figures['kernels']} kernels, {figures['host_waits']} host waits, "
        f"exchanges {figures['collectives']}, "
        f"{figures['host_callbacks']} host callbacks, compiled in {figures['compile_seconds']:.0f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", choices=ABSENT_DEVICES)
    parser.add_argument("configs", nargs="*", default=[n for n in shipped_names() if "sweeps/" not in n])
    parser.add_argument("--batch", type=int, help="in place of each config's batch_size")
    parser.add_argument("--quick", action="store_true", help="as for `plan`")
    parser.add_argument("--output", type=Path, default=Path("runs/compiling"))
    arguments = parser.parse_intermixed_args()
    changes = {"batch_size": arguments.batch} if arguments.batch else {}
    for name in arguments.configs:
        try:
            line = summary(
                Plan(load_config(name, changes), arguments.device), arguments.quick, arguments.output
            )
        except UserError as error:
            line = str(error)
        print(f"{name}: {line}", flush=True)
        jax.clear_caches()


if __name__ == "__main__":
    main()
