"""Training with callbacks before and after its steps. `prepare` and `fit` now leave room between them."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ml_collections import ConfigDict

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState
from t2s_jax.training.run import fit, prepare


class Stages(NamedTuple):
    start: Callable[[Method, dict[str, Dataset]], TrainState]
    finish: Callable[[Path, dict[str, Dataset]], None]


def train(config: ConfigDict, workdir: Path, stages: Stages | None = None) -> None:
    if config.head_start.steps and stages is None:
        raise UserError("This config has a head start. Train it with t2s_jax.train.")
    with prepare(config, workdir, adapting=stages is not None) as run:
        if stages and run.state is None:
            run.start_from(stages.start(run.method, run.datasets))
        fit(run)
        if stages:
            stages.finish(run.folder, run.datasets)
