"""A small model that uses every kind of kernel, and a few steps of it.

Each step starts from the same weights. Along a run rounding grows: where it flips a ReLU, Adam can move a
weight the other way, a pseudo-label changes, and the pull loss draws other pixels.

`python -m t2s_jax.diagnostics.probe` prints the numbers that `probe.json` stores.
"""

import json
import time
import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from flax.traverse_util import flatten_dict, path_aware_map

from t2s_jax.config import load_config
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.inference.scores import network_scores
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState, new_state, state_shapes
from t2s_jax.models.mit import MixTransformer
from t2s_jax.ops import hardware
from t2s_jax.runtime.devices import Devices, to_host
from t2s_jax.training.compiling import jit_step

STEPS = 5
TIMED_STEPS = 5
BATCH = 8
SETTINGS = {
    "batch_size": BATCH,
    "model.projector_stages": (1,),
    "optimizer.learning_rate": 2e-4,
    "optimizer.warmup_steps": 0,
    # No pixel then lies at a threshold, where rounding would decide.
    "self_training.threshold": 0,
    "pull.percentile": 100,
    "pull.reduction": "mean",
}


class Steps(NamedTuple):
    losses: np.ndarray
    """[steps, terms]"""
    gradient: dict[str, np.ndarray]
    """The first step's, by tensor."""
    seconds: float
    """Of one step."""
    gradients: tuple[dict[str, np.ndarray], ...] = ()
    """Every step's."""
    moves: tuple[np.ndarray, ...] = ()
    """For every step: how far it moved each of the student's tensors."""

    def numbers(self) -> dict[str, np.ndarray]:
        """Each has a row for each step."""
        return {
            "losses": self.losses,
            "gradient norms": np.array([[*map(np.linalg.norm, each.values())] for each in self.gradients]),
            "moves": np.array(self.moves),
        }


def probe_method(precision: str) -> Method:
    method = Method.of(load_config("demo", SETTINGS | {"precision": precision}))
    encoder = MixTransformer(drop_path=0.1, depths=(2,), widths=(32,), heads=(2,))
    return replace(method, model=method.model.clone(encoder=encoder))


def forward() -> np.ndarray:
    method = probe_method("float32")
    logits = hardware.jit(lambda v, x: network_scores(method.model, v, x))
    return np.asarray(logits(_state(method).student, _batch(0).source[:1].astype(np.float32)))[0, 3::8, 3::8]


def take_steps(precision: str, device_count: int = 1) -> Steps:
    method = probe_method(precision)
    devices = Devices(BATCH, jax.local_devices()[:device_count])
    step = jit_step(method, devices)
    before = _state(method)
    losses = []
    gradients = []
    moves = []
    batches = list(devices.feed(map(_batch, range(STEPS))))
    for number, batch in enumerate(batches):
        state, metrics = step(devices.replicate(before._replace(step=np.int32(number))), batch)
        losses.append([float(metrics[f"loss/{term}"]) for term in ("source", "target", "pull")])
        gradients.append(_by_tensor(to_host(state.optimizer.mu)))
        moved = jax.tree.map(np.subtract, to_host(state.student["params"]), before.student["params"])
        moves.append(np.array([*map(np.linalg.norm, _by_tensor(moved).values())]))
    start = time.perf_counter()
    for _ in range(TIMED_STEPS):
        state, _ = step(state, batches[0])
    jax.block_until_ready(state)
    seconds = (time.perf_counter() - start) / TIMED_STEPS
    return Steps(np.array(losses), gradients[0], seconds, tuple(gradients), tuple(moves))


def _by_tensor(params: dict[str, Any]) -> dict[str, np.ndarray]:
    return dict(sorted(flatten_dict(params, sep="/").items()))


def _state(method: Method) -> TrainState:
    def tensor(path: tuple[Any, ...], shape: Any) -> np.ndarray:
        noise = np.random.RandomState(zlib.crc32("/".join(path).encode())).standard_normal(shape.shape)
        if path[-1] == "kernel":
            return (noise / np.prod(shape.shape[int("blocks" in path) : -1]) ** 0.5).astype(np.float32)
        return (0.1 * noise + (path[-1] in ("scale", "var"))).astype(np.float32)

    return new_state(dict(path_aware_map(tensor, state_shapes(method).student)), {}, seed=0)


def _batch(step: int) -> Batch:
    """Noisy squares, by day and at dusk, from a stream that no version of NumPy changes."""
    rng = np.random.RandomState(step)
    label = rng.randint(0, 7, (2, BATCH, 4, 8)).repeat(16, 2).repeat(16, 3).astype(np.uint8)
    colours = np.random.RandomState(0).randint(40, 216, (7, 3))
    canvas, style = (
        (colours[label] + rng.randint(-40, 40, (*label.shape, 3))) // np.array([1, 2]).reshape(2, 1, 1, 1, 1)
    ).astype(np.uint8)
    inside = np.ones((BATCH, 64, 64), bool)
    corner = np.zeros((BATCH, 2), np.int32)
    return Batch(
        canvas[:, :, :64],
        label[0, :, :, :64],
        inside,
        style[:, :, 64:],
        inside,
        inside,
        canvas,
        corner,
        style,
    )


if __name__ == "__main__":
    stored = {"logits": forward()} | take_steps("float32").numbers()
    print(
        json.dumps(
            {name: np.vectorize(lambda x: float(f"{x:.7g}"))(x).tolist() for name, x in stored.items()}
        )
    )
