"""Sends a run's numbers and pictures to the trackers that its config names. No other is imported."""

import os
import uuid
from collections.abc import Mapping
from typing import Protocol

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.config.resolving import flat_settings
from t2s_jax.packages import is_installed, require
from t2s_jax.report.tags import plain_tag
from t2s_jax.runtime.files import write_text
from t2s_jax.runtime.progress import say
from t2s_jax.workdir.folder import Workdir

_PROJECT = "t2s-jax"


class Tracker(Protocol):
    def add_numbers(self, step: int, numbers: Mapping[str, float | None]) -> None: ...

    def add_picture(self, step: int, name: str, picture: np.ndarray) -> None: ...

    def close(self) -> None: ...


def require_trackers(config: ConfigDict) -> None:
    """TensorBoard is the default, and only repeats the report, so a run goes on without it."""
    for name in set(config.trackers) - {"tensorboard"}:
        require(f"The tracker {name}", name)
    if "tensorboard" in config.trackers and not is_installed("tensorboardX"):
        say("tensorboardX is not installed, so no TensorBoard events are written.")


def open_trackers(workdir: Workdir, config: ConfigDict, step: int) -> list[Tracker]:
    trackers: list[Tracker] = []
    if "tensorboard" in config.trackers and is_installed("tensorboardX"):
        from t2s_jax.report.events import Events

        trackers.append(Events(workdir.tensorboard, step))
    if "wandb" in config.trackers:
        trackers.append(_WeightsAndBiases(workdir, config))
    if "mlflow" in config.trackers:
        trackers.append(_MLflow(workdir, config))
    return trackers


def _run_id(workdir: Workdir) -> str:
    """It stays when the run resumes."""
    path = workdir.tracker_id
    if not path.exists():
        write_text(path, uuid.uuid4().hex[:16])
    return path.read_text()


class _WeightsAndBiases:
    def __init__(self, workdir: Workdir, config: ConfigDict) -> None:
        import wandb

        self._image = wandb.Image
        self._run = wandb.init(
            project=os.environ.get("WANDB_PROJECT", _PROJECT),
            id=_run_id(workdir),
            resume="allow",
            name=workdir.path.resolve().name,
            dir=workdir.path,
            config=flat_settings(config),
        )
        # Its own steps cannot go back, as a resumed run's do.
        self._run.define_metric("*", step_metric="step")

    def add_numbers(self, step: int, numbers: Mapping[str, float | None]) -> None:
        self._run.log({"step": step} | {name: x for name, x in numbers.items() if x is not None})

    def add_picture(self, step: int, name: str, picture: np.ndarray) -> None:
        self._run.log({"step": step, name: self._image(picture)})

    def close(self) -> None:
        self._run.finish()


class _MLflow:
    def __init__(self, workdir: Workdir, config: ConfigDict) -> None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        import mlflow

        self._mlflow = mlflow
        mlflow.set_experiment(os.environ.get("MLFLOW_EXPERIMENT_NAME", _PROJECT))
        earlier = mlflow.search_runs(
            filter_string=f"tags.t2s_run = '{_run_id(workdir)}'", output_format="list"
        )
        run_id = earlier[0].info.run_id if len(earlier) else None
        mlflow.start_run(run_id, run_name=workdir.path.resolve().name, tags={"t2s_run": _run_id(workdir)})
        if run_id is None:
            mlflow.log_params(flat_settings(config))

    def add_numbers(self, step: int, numbers: Mapping[str, float | None]) -> None:
        self._mlflow.log_metrics({plain_tag(name): x for name, x in numbers.items() if x is not None}, step)

    def add_picture(self, step: int, name: str, picture: np.ndarray) -> None:
        self._mlflow.log_image(picture, f"{name}/{step}.png")

    def close(self) -> None:
        self._mlflow.end_run()
