"""The product beside PyTorch. A step is MiT-B5's, on 2 + 2 crops of 512², with feature distance."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import Figures, Job, Side, alone, alternating, show

SMALL: dict[str, Any] = {"model.encoder": "mit_b0", "crop_size": 128}
"""To try a script that is meant for a GPU."""

# Each library is imported where it is used, so that neither counts in the other's memory.


def product(name: str, *arguments: Any) -> Any:
    from benchmarks import product

    return getattr(product, name)(*arguments)


def write_inputs(folder: Path, changes: dict[str, Any] | None = None) -> Figures:
    from benchmarks.product import method_with, random_batch, random_variables
    from t2s_jax.weights.convert import to_tensors

    method = method_with(changes or {})
    np.savez(folder / "weights.npz", allow_pickle=False, **to_tensors(random_variables(method), "mit"))
    np.save(folder / "label.npy", random_batch(method).source_label)
    return {}


def twin_step(folder: Path) -> Job:
    import torch

    from benchmarks.twin import Trainer

    trainer = Trainer(np.load(folder / "weights.npz"))
    (source, target) = torch.randn(2, 2, 3, 512, 512)
    label = torch.tensor(np.load(folder / "label.npy")).long()
    return Job(lambda: trainer.step(source, label, target), {})


def twin_inference(folder: Path) -> Job:
    import torch

    from benchmarks.twin import Network

    network = Network.of(np.load(folder / "weights.npz"))
    image = torch.randn(1, 3, 512, 1024)
    return Job(torch.no_grad()(lambda: network.logits(image).argmax(1)), {})


def transformers_features(folder: Path) -> Job:
    import torch
    from transformers import Dinov2Config, Dinov2Model

    small = Dinov2Config.from_dict(
        {"hidden_size": 384, "num_attention_heads": 6, "image_size": 518, "patch_size": 14}
    )
    network = Dinov2Model(small).eval()
    image = torch.randn(1, 3, 518, 518)
    return Job(torch.no_grad()(lambda: network(image, output_hidden_states=True)), {})


ROWS: dict[str, tuple[Side, Any]] = {
    "features": (("features",), transformers_features),
    "inference": (("inference", {}), twin_inference),
    "baseline step": (("step", {"pull.weight": 0}), twin_step),
    "T2S-DA step": (("step", {}), twin_step),
    "T2S-DA step, remat": (("step", {"remat": True}), twin_step),
    "inference, auto": (("inference", {"precision": "auto"}), twin_inference),
    "T2S-DA step, auto": (("step", {"precision": "auto"}), twin_step),
}
"""Ours, and its peer. `auto` is bfloat16 on the CPUs that gain by it."""


def compare(name: str, folder: Path, repeats: int) -> None:
    side, peer = ROWS[name]
    ours, theirs = alternating(repeats, (product, *side), (peer, folder))
    show(f"{name}, PyTorch", theirs)
    show(name, ours | {f"{key}_ratio": ours[key] / theirs[key] for key in ("seconds", "peak_gb")})
    if name == "T2S-DA step":
        (square,) = alternating(20, (product, "matrix_product"))
        rate = square["tflop"] / square["shortest"]
        show("2048² product", {"gflops": 1e3 * rate, "share_reached": ours["tflop"] / ours["seconds"] / rate})
        (pull,) = alternating(repeats, (product, "pull_without_networks"))
        show("FDA, sampling and pull loss", pull | {"share_of_step": pull["seconds"] / ours["seconds"]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rows", nargs="+", choices=list(ROWS), default=list(ROWS)[:4])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        alone(write_inputs, Path(folder))
        for name in arguments.rows:
            compare(name, Path(folder), arguments.repeats)


if __name__ == "__main__":
    main()
