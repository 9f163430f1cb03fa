"""Times a config's step, input and inference on the devices that are here, with stand-ins for its files."""

import math
import time
from collections import deque
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
from ml_collections import ConfigDict

from t2s_jax.config.loading import with_changes
from t2s_jax.config.terms import uses_tf_data
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.datasets.batching.pipeline import batches
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.diagnostics import stand_ins
from t2s_jax.diagnostics.launches import count_launches
from t2s_jax.errors import UserError
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.method.method import Method
from t2s_jax.models.network import build_model, variable_shapes
from t2s_jax.ops import hardware
from t2s_jax.runtime import host_memory
from t2s_jax.runtime.devices import Devices
from t2s_jax.runtime.threads import core_count
from t2s_jax.training.compiling import compile_for, passes_together, peak_bytes
from t2s_jax.training.loop import STEPS_AHEAD

Figures = dict[str, Any]

_SECONDS_A_MEASURE = 5.0
_FEWEST_RUNS = 2
_MOST_RUNS = 200


class Bench:
    def __init__(self, config: ConfigDict, folder: Path) -> None:
        """`folder` takes the stand-ins' files."""
        self._config = config
        self._devices = Devices(config.batch_size, parts=config.accumulate)
        self._cropper = stand_ins.random_cropper(config, folder)
        self._val = stand_ins.random_dataset(config, "val", folder)
        self._inference: dict[tuple[Any, ...], float] = {}

    def measure(self, changes: dict[str, Any]) -> Figures:
        """For the config with `changes`, which leave its data as it is."""
        config = with_changes(self._config, changes)
        start = time.perf_counter()
        method, step = compile_for(Method.of(config), self._devices)
        figures: Figures = {
            "device": self._devices.kind,
            "device_count": self._devices.count,
            "precision": str(method.model.dtype),
            "passes": "together" if passes_together(method) else "in_turn",
            "compile_seconds": time.perf_counter() - start,
            "peak_bytes": peak_bytes(step),
        }
        if hardware.current().platform == "gpu":
            figures |= count_launches(step.as_text())
        seconds, first_loss = self._time_steps(method, step)
        # What was read ahead can hide slow input from so few steps.
        seconds = max(seconds, self._input_seconds)
        inference = self._inference_seconds(config)
        evaluations = math.ceil(config.steps / config.eval_every)
        return figures | {
            "seconds_per_step": seconds,
            "input_seconds_per_step": self._input_seconds,
            "inference_seconds": inference,
            "first_loss": first_loss if math.isfinite(first_loss) else None,
            "steps": config.steps,
            "val_images": self._val_images,
            "hours": (config.steps * seconds + evaluations * (self._val_images or 0) * inference) / 3600,
        }

    def variants(self, measured: Figures) -> Iterator[dict[str, Any]]:
        """The other values of the keys that depend on the device. The slowest to compile is last."""
        config = self._config
        speed = self._config.speed
        is_on_gpu = hardware.current().platform == "gpu"
        if is_on_gpu and config.model.encoder.startswith("mit"):
            yield from (
                {"speed.depthwise": x} for x in ("products", "reduction", "conv") if x != speed.depthwise
            )
        if passes_together(Method.of(with_changes(config, {"speed.passes": "together"}))):
            yield {"speed.passes": "in_turn" if measured["passes"] == "together" else "together"}
        if is_on_gpu:
            yield from ({"speed.cuda_graphs": x} for x in ("default", "all", "off") if x != speed.cuda_graphs)
            if hardware.current().fused_attention and measured["precision"] == "bfloat16":
                yield {"fused_attention": not config.fused_attention}
        yield {"precision": "float32" if measured["precision"] == "bfloat16" else "bfloat16"}
        yield {"remat": not config.remat}
        yield {"speed.unroll": 8 if speed.unroll == 1 else 1}

    def _batches(self) -> Any:
        config = self._config
        return closing(batches(self._cropper, range(10**6), config.batch_size, tf_data=uses_tf_data(config)))

    def _time_steps(self, method: Method, step: Any) -> tuple[float, float]:
        """The seconds of a step that is fed and queued as in a run, and the first step's loss."""
        state = self._devices.replicate(stand_ins.random_state(method))
        host_memory.release()

        def take_steps(stream: Iterator[Batch], count: int) -> tuple[float, float]:
            nonlocal state
            start = time.perf_counter()
            losses = deque[jax.Array](maxlen=STEPS_AHEAD + 1)
            for _ in range(count):
                state, metrics = step(state, next(stream))
                losses.append(metrics["loss/total"])
                if len(losses) > STEPS_AHEAD:
                    losses[0].block_until_ready()
            jax.block_until_ready(state)
            return (time.perf_counter() - start) / count, float(losses[-1])

        with self._batches() as on_host:
            stream = self._devices.feed(on_host)
            seconds, first_loss = take_steps(stream, 1)
            if hardware.current().platform != "cpu":  # its next steps still load kernels and record graphs
                take_steps(stream, 3)
                seconds, _ = take_steps(stream, 3)
            return take_steps(stream, _runs_of(seconds))[0], first_loss

    @cached_property
    def _input_seconds(self) -> float:
        """With nothing else to do, once the pipeline has handed out what it read ahead."""
        with self._batches() as stream:
            warm_up = STEPS_AHEAD + 2 * math.ceil(core_count() / self._config.batch_size)
            for _ in range(warm_up):
                next(stream)
            start = time.perf_counter()
            count = 0
            while count < 2 * warm_up or (
                time.perf_counter() - start < _SECONDS_A_MEASURE and count < _MOST_RUNS
            ):
                next(stream)
                count += 1
            return (time.perf_counter() - start) / count

    def _inference_seconds(self, config: ConfigDict) -> float:
        """To segment and score one decoded image of `val`."""
        if (form := (config.precision, config.fused_attention)) not in self._inference:
            weights = stand_ins.random_weights(variable_shapes(build_model(config)))
            segmenter = Segmenter(config, weights, self._devices.local[:1])
            (image, label) = self._val[0]
            assert label is not None

            def seconds_of(count: int) -> float:
                start = time.perf_counter()
                for _ in range(count):
                    segmenter.count(image, label, zoom=1)
                return (time.perf_counter() - start) / count

            seconds_of(1)  # it compiles
            self._inference[form] = seconds_of(_runs_of(seconds_of(1)))
        return self._inference[form]

    @cached_property
    def _val_images(self) -> int | None:
        """None if its data is not here, and is not a published data set's."""
        if (val := self._config.val).name == "none":
            return 0
        try:
            return len(open_dataset(self._config, "val"))
        except UserError:
            return LAYOUTS[val.name].val_images or None


def _runs_of(seconds: float) -> int:
    return min(max(round(_SECONDS_A_MEASURE / seconds), _FEWEST_RUNS), _MOST_RUNS)
