"""`t2s bench` and the PyTorch twin's baseline step on one GPU, each in a process of its own."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.against_pytorch import SMALL, write_inputs
from benchmarks.timing import Figures, alone, show

TARGET_SECONDS, TARGET_RATIO = 0.09, 0.5
"""Of a T2S-DA step on an H100, and of that to the faster twin's baseline step."""
TWINS = {"as the reference runs": False, "with bfloat16 autocast": True}


def twin(folder: Path, device: str, bfloat16: bool, steps: int) -> Figures:
    """It is spared all input: its one batch stays on the device."""
    import torch

    from benchmarks.twin import Trainer

    torch.backends.cudnn.benchmark = True  # it picks the fastest conv for each shape
    label = torch.tensor(np.load(folder / "label.npy"), device=device).long()
    source, target = torch.randn(2, len(label), 3, *label.shape[1:], device=device)
    trainer = Trainer(np.load(folder / "weights.npz"), device, bfloat16)

    def seconds_a_step(count: int) -> float:
        start = time.perf_counter()
        for _ in range(count):
            trainer.step(source, label, target)
        torch.get_device_module(device).synchronize()
        return (time.perf_counter() - start) / count

    seconds_a_step(min(steps, 5))
    figures = {"seconds_per_step": seconds_a_step(steps)}
    if device == "cuda":
        figures["peak_bytes"] = torch.cuda.max_memory_allocated()
    return figures


def ours(folder: Path, changes: dict[str, Any]) -> dict[str, Any]:
    flags = [f"--config.{key}={value}" for key, value in changes.items()]
    subprocess.run(
        [sys.executable, "launch.py", "bench", "--output", folder / "ours.json", *flags], check=True
    )
    return json.loads((folder / "ours.json").read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("runs/on_gpu.json"))
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--small", action="store_true", help="MiT-B0 on crops of 128, to try this script")
    arguments = parser.parse_args()
    changes = SMALL if arguments.small else {}
    if arguments.device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ.setdefault("CUDA_VISIBLE_DEVICES", "0")  # the twin uses one card

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        steps = 30 if arguments.device == "cuda" else 2
        alone(write_inputs, folder, changes)
        twins = {
            title: show(f"The twin, {title}", alone(twin, folder, arguments.device, bfloat16, steps))
            for title, bfloat16 in TWINS.items()
        }
        result = ours(folder, changes)
    ratio = result["seconds_per_step"] / min(each["seconds_per_step"] for each in twins.values())
    print(
        f"On {result['device']}: {result['seconds_per_step']:.3g} s a step, {ratio:.2f} of the faster "
        f"twin's. The targets on an H100 are {TARGET_SECONDS} and {TARGET_RATIO}."
    )
    arguments.output.parent.mkdir(parents=True, exist_ok=True)
    arguments.output.write_text(json.dumps({"bench": result, "twins": twins, "ratio": ratio}, indent=2))


if __name__ == "__main__":
    main()
