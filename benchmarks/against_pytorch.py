"""The product beside its PyTorch twin: MiT-B5, 512², 2 + 2 images, with feature distance."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Figures, alone, best_seconds, show

# Each library is imported where it is used, so that neither counts in the other's memory.


def product(name: str, *arguments: Any) -> Figures:
    from benchmarks import product

    return getattr(product, name)(*arguments)


def write_inputs(folder: Path) -> Figures:
    from benchmarks.product import method_with, random_batch, random_variables
    from t2s_jax.weights.convert import to_tensors

    method = method_with({})
    np.savez(folder / "weights.npz", allow_pickle=False, **to_tensors(random_variables(method), "mit"))
    np.save(folder / "label.npy", random_batch(method).source_label)
    return {}


def twin_step(folder: Path, repeats: int) -> Figures:
    import torch

    from benchmarks.twin import Trainer

    trainer, (source, target) = Trainer(np.load(folder / "weights.npz")), torch.randn(2, 2, 3, 512, 512)
    label = torch.tensor(np.load(folder / "label.npy")).long()
    return {"seconds": best_seconds(lambda: trainer.step(source, label, target), repeats)}


def twin_inference(folder: Path, repeats: int) -> Figures:
    import torch

    from benchmarks.twin import Network

    network, image = Network.of(np.load(folder / "weights.npz")), torch.randn(1, 3, 512, 1024)
    with torch.no_grad():
        return {"seconds": best_seconds(lambda: network.logits(image).argmax(1), repeats)}


def compare(name: str, ours: Figures, twin: Figures) -> Figures:
    ratios = {
        "time_ratio": ours["seconds"] / twin["seconds"],
        "memory_ratio": ours["peak_gb"] / twin["peak_gb"],
    }
    return show(name, ours | ratios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    repeats, auto = parser.parse_args().repeats, {"precision": "auto"}
    auto_differs = alone(product, "auto_precision")["bits"] < 32
    with tempfile.TemporaryDirectory() as name:
        alone(write_inputs, Path(name))
        twin = show("twin, inference", alone(twin_inference, Path(name), 2 * repeats))
        compare("inference", alone(product, "inference", {}, 2 * repeats), twin)
        if auto_differs:
            compare("inference, auto", alone(product, "inference", auto, 2 * repeats), twin)
        twin = show("twin, baseline step", alone(twin_step, Path(name), repeats))
    compare("baseline step", alone(product, "step", {"pull.weight": 0}, repeats), twin)
    whole = compare("T2S-DA step", alone(product, "step", {}, repeats), twin)
    rate = alone(product, "matrix_product")["gflops"]
    show("2048² product", {"gflops": rate, "share_reached": 1e3 * whole["tflop"] / whole["seconds"] / rate})
    seconds = alone(product, "pull_without_networks", 2 * repeats)["seconds"]
    show("FDA, sampling and pull loss", {"seconds": seconds, "share_of_step": seconds / whole["seconds"]})
    compare("T2S-DA step, remat", alone(product, "step", {"remat": True}, repeats), twin)
    if auto_differs:
        compare("T2S-DA step, auto", alone(product, "step", auto, repeats), twin)


if __name__ == "__main__":
    main()
