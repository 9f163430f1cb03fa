"""All that is still to be measured on a GPU, the most valuable first. It resumes.

    python -m benchmarks.gpu_list STREETS    # the folder with source/, target/ and val/

Each item's output is kept as it comes, in a file under --output, and one that fails does not stop the next.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from benchmarks.against_pytorch import SMALL
from t2s_jax.runtime.files import write_json

_TRITON = "XLA_FLAGS=--xla_gpu_enable_triton_gemm=true --xla_disable_hlo_passes="
_SMALL_SWEEP = {"steps": 4, "checkpoint_every": 2, "crop_size": 64, "sweep.seeds": 0}
_SMALL_ADAPTATION = {
    "model.encoder": "dinov2_tiny",
    "steps": 2,
    "head_start.steps": 10,
    "head_start.detail_steps": 2,
    "head_start.views": 4,
}


def items(pair: Path, folder: Path, small: bool) -> dict[str, list[Any]]:
    def if_small(changes: dict[str, Any], *words: str) -> list[str]:
        return [*(f"--config.{key}={x}" for key, x in changes.items()), *words] if small else []

    python = [sys.executable, "-m"]
    t2s = [sys.executable, "launch.py"]
    roots = [f"--config.{role}.root={pair / role}" for role in ("source", "target", "val")]
    model = folder / "adapted"
    images = pair / "target/images"
    sweep = ["sweep", "--config", "sweeps/streets_long", "--analyze", "--workdir", folder / "sweep", *roots]
    adapt = ["adapt", pair / "source", images, "--val", pair / "val", "--effort", "standard"]
    bench = [*t2s, "bench", "--config", "gta2cs_mitb5", *if_small(SMALL)]
    twin = [*python, "benchmarks.on_gpu", "--output", folder / "twin.json"]
    return {
        "sweep": [*t2s, *sweep, *if_small(_SMALL_SWEEP, "--images", "2")],
        "doctor": [*t2s, "doctor"],
        "adapt": [*t2s, *adapt, "--workdir", model, *if_small(_SMALL_ADAPTATION, "--size", "112")],
        "predict": [
            *python,
            "benchmarks.predict_rate",
            model,
            images,
            *if_small({}, "--count", "8", "--forms", "folder"),
        ],
        "label": [*python, "benchmarks.label_speed", model],
        "distill": [*t2s, "distill", model, *if_small({"steps": 2})],
        "profile": [*python, "benchmarks.step_profile", "gpu", *if_small({}, "--small")],
        "variants": [*bench, "--variants", "--output", folder / "variants.json"],
        "triton": ["env", _TRITON, *bench, "--output", folder / "triton.json"],
        "twin": [*twin, *if_small({}, "--small", "--device", "cpu")],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pair", type=Path)
    parser.add_argument("--output", type=Path, default=Path("runs/gpu_list"))
    parser.add_argument("--only", nargs="+", metavar="ITEM")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to try this script on a CPU")
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    summary = arguments.output / "summary.json"
    done = json.loads(summary.read_text()) if summary.exists() else {}
    for name, command in items(arguments.pair, arguments.output, arguments.small).items():
        if name not in (arguments.only or [name]) or done.get(name, {}).get("status") == 0:
            continue
        start = time.monotonic()
        with (arguments.output / f"{name}.txt").open("w") as log:
            status = subprocess.call(list(map(str, command)), stdout=log, stderr=subprocess.STDOUT)
        done[name] = {"status": status, "seconds": round(time.monotonic() - start)}
        write_json(summary, done)
        print(name, done[name], flush=True)
    sys.exit(any(each["status"] for each in done.values()))


if __name__ == "__main__":
    main()
