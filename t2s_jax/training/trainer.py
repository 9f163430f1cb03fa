"""One step at a time, for a notebook."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.config import load_config
from t2s_jax.config.resolving import resolve
from t2s_jax.config.terms import roles_of
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.datasets.batching.pipeline import stacked
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState
from t2s_jax.report.recorder import as_record
from t2s_jax.runtime import process
from t2s_jax.runtime.devices import Devices, to_host
from t2s_jax.training.compiling import jit_step
from t2s_jax.training.data import prepare_inputs
from t2s_jax.training.scales import with_measured_scales
from t2s_jax.training.starting import starting_state


class Trainer:
    """The step, the batches and the starting state of `train`, with no workdir and no head start.

    Args:
        config: a config, its file, or a shipped one's name.

    Attributes:
        config: the resolved config.
        state: that at step 0, with `student`, `teacher` and `optimizer`. No step changes it.

    Example:
        >>> small = {"model.encoder": "resnet_tiny", "model.decoder": "deeplabv2", "pull.weight": 0}
        >>> trainer = t2s_jax.Trainer(t2s_jax.load_config("demo", small))
        >>> state, metrics, seen = trainer.step(trainer.state, trainer.batch(0))
        >>> metrics["step"], seen["confidence"].shape
        (1, (4, 64, 64))
    """

    def __init__(self, config: ConfigDict | str | Path) -> None:
        config = resolve(config) if isinstance(config, ConfigDict) else load_config(config)
        process.configure(config.deterministic)
        datasets = open_datasets(config, [role for role in roles_of(config) if role != "val"])
        self.config = with_measured_scales(config, datasets)
        method = replace(Method.of(self.config), shows_batch=True)
        self._cropper = prepare_inputs(self.config, datasets).cropper
        self._devices = Devices(config.batch_size, parts=config.accumulate)
        self._step = jit_step(method, self._devices)
        self.state = self._devices.replicate(starting_state(method))

    def batch(self, step: int) -> Batch:
        """The NumPy crops that `train` takes after `step` steps."""
        size = self.config.batch_size
        return stacked([self._cropper.example(step * size + position) for position in range(size)])

    def step(self, state: TrainState, batch: Batch) -> tuple[TrainState, dict[str, Any], dict[str, Any]]:
        """The new state, the step's line of metrics.jsonl, and what the step saw.

        That last has `views`, each with the `image`, `label` and `weight` of one cross-entropy; and where the
        run has them, `pseudo_target`, `pseudo_label`, `confidence` and `pseudo_weight`. All are for the whole
        batch.
        """
        state, metrics = self._step(state, next(self._devices.feed([batch])))
        seen = jax.tree.map(np.asarray, metrics.pop("seen"))
        numbers = to_host({name: x for name, x in metrics.items() if name not in ("pictures", "bad_steps")})
        return state, as_record(int(state.step), numbers, self.config.classes), seen
