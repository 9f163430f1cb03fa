"""`predict`'s time beside its network's own, on copies of some images. Run it on a quiet machine.

python -m benchmarks.predict_rate WORKDIR IMAGES [--count 200]
"""

import argparse
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from t2s_jax.commands import cli
from t2s_jax.inference.input_plan import InputPlan
from t2s_jax.inference.scores import network_scores
from t2s_jax.models.network import build_model
from t2s_jax.ops import hardware
from t2s_jax.runtime import process
from t2s_jax.workdir.load import open_trained


def command_seconds(workdir: Path, originals: list[Path], count: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (images := Path(folder, "images")).mkdir()
        for number in range(count):
            original = originals[number % len(originals)]
            (images / f"{number}{original.suffix}").symlink_to(original.resolve())
        start = time.perf_counter()
        assert not cli.main(["predict", f"--checkpoint={workdir}", f"--output={folder}/masks", str(images)])
        return time.perf_counter() - start


def network_seconds(workdir: Path, calls: int = 40) -> float:
    """For one image that fills the model's size."""
    config, variables, *_ = open_trained(workdir)
    model = build_model(config)
    network = hardware.jit(lambda variables, images: network_scores(model, variables, images))
    arguments = jax.device_put((variables, np.zeros((1, *config.val.size, 3), np.float32)))
    network(*arguments).block_until_ready()
    start = time.perf_counter()
    for _ in range(calls):
        network(*arguments).block_until_ready()
    return (time.perf_counter() - start) / calls * (2 if InputPlan.of(config).mirror else 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("images", type=Path)
    parser.add_argument("--count", type=int, default=200)
    arguments = parser.parse_args()
    process.configure()
    originals = sorted(arguments.images.iterdir())
    _, start_up, whole = (
        command_seconds(arguments.workdir, originals, n) for n in (1, 1, 1 + arguments.count)
    )
    network = arguments.count * network_seconds(arguments.workdir)
    command = whole - start_up
    print(f"predict {command:.1f} s, the network {network:.1f} s: {command / network:.2f} times")


if __name__ == "__main__":
    main()
