"""Sets a run up, with the quickest checks first, and trains or resumes it."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from t2s_jax import buckets
from t2s_jax.augment.translation import lacking_files
from t2s_jax.config.terms import roles_of
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.subset import hold_out
from t2s_jax.errors import UserError
from t2s_jax.evaluation.report.recorder import check_packages
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState
from t2s_jax.progress import say
from t2s_jax.runtime import host_memory
from t2s_jax.runtime.devices import Devices, is_lead, sum_over_hosts
from t2s_jax.runtime.hosts import failing_together
from t2s_jax.training.compiling import compile_for
from t2s_jax.training.data import load_pipeline, prepare_inputs
from t2s_jax.training.hosts import require_same_start
from t2s_jax.training.loop import Loop
from t2s_jax.training.resuming import fingerprints, latest_scores, resumed_state, scored_alike
from t2s_jax.training.scales import with_measured_scales, with_stored_scales
from t2s_jax.training.starting import starting_state
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.bucket import opened_workdir
from t2s_jax.workdir.logs import set_start_scores, write_config


class Stages(NamedTuple):
    """What comes before and after the steps, in a run with a head start."""

    start: Callable[[Method, dict[str, Dataset]], TrainState]
    finish: Callable[[Path, dict[str, Dataset]], None]


def train(config: ConfigDict, workdir: Path, stages: Stages | None = None) -> None:
    if config.head_start.steps and stages is None:
        raise UserError("This config has a head start. Train it with t2s_jax.train.")
    with ExitStack() as stack:
        with failing_together():
            name = buckets.name_of(workdir)
            datasets = open_datasets(config, roles_of(config))
            devices = Devices(config.batch_size, parts=config.accumulate)
            check_packages()
            folder, publish = stack.enter_context(opened_workdir(workdir))
            config = with_measured_scales(with_stored_scales(config, folder), datasets)
            method, data = Method.of(config), fingerprints(datasets)
            state = resumed_state(folder, config, data)
        require_same_start(config, {role: each.names for role, each in datasets.items()}, state)
        with failing_together():
            if stages is not None:
                datasets |= _held_out(config, datasets["source"])
            elif state is None:
                state = starting_state(method)
            inputs = prepare_inputs(config, datasets)
        meta = {"config": config.to_dict(), "data": data, "source_pixels": inputs.source_pixels.tolist()}
        if stages is None:
            say(describe(method, devices))
        elif state is None:
            state = stages.start(method, datasets)
            checkpoints.save(folder / "checkpoints", state, meta, config.keep_checkpoints)
        assert state is not None
        if state.step:
            say(
                f"{name} has finished." if state.step == config.steps else f"Resuming from step {state.step}."
            )
        evaluated = is_lead() and latest_scores(folder, config, int(state.step)) is not None
        evaluated = sum_over_hosts(np.array([evaluated]))[0]
        if is_lead():
            if stages is not None and "val" in datasets and not scored_alike(folder, config):
                set_start_scores(folder, None)
            write_config(folder, config, devices, str(method.model.dtype))
            publish()
        with closing(
            Loop(method, devices, folder, state, inputs, datasets.get("val"), meta, publish)
        ) as loop:
            del state  # the devices have it now
            owes_report = "val" in datasets or not (folder / "report.html").exists()
            if loop.due(config.eval_every) and not evaluated and owes_report:
                loop.evaluate()
            if loop.done < config.steps:
                loop.run(_compiled_step(method, devices))
        del loop
        if stages is not None:
            stages.finish(folder, datasets)
    say(f"Done. See {name}/report.html")


def _held_out(config: ConfigDict, source: Dataset) -> dict[str, Dataset]:
    trained_on, held_out = hold_out(source, source.census(), config.guard.held_out)
    return {"source": trained_on if len(held_out) else source, "held_out": held_out}


def _compiled_step(method: Method, devices: Devices) -> Any:
    load_pipeline(method.config)
    say("Compiling the step.")
    start = time.perf_counter()
    _, step = compile_for(method, devices)
    say(f"Compiled in {time.perf_counter() - start:.0f} s.")
    host_memory.release()
    return step


def describe(method: Method, devices: Devices) -> str:
    config, terms, model = method.config, method.terms, method.config.model
    losses = [*method.view_weights, *(n for n in ("feature_distance", "pull") if getattr(terms, n))]
    start = config.init_from or ("scratch" if model.pretrained == "none" else model.pretrained)
    lines = [
        f"Model: {model.encoder} from {start}, {model.decoder}{', HRDA' if model.hrda else ''}",
        f"Losses: {', '.join(losses)}",
        f"Devices: {devices.describe()} ({method.model.dtype})",
    ]
    if terms.engines:
        lines.append(f"Translation engines: {', '.join(terms.engines)}")
        for name in config.translation.optional_engines:
            if lacking := lacking_files(name, config.translation):
                lines.append(f"  {name} is off: it needs {', '.join(lacking)}")
    return "\n".join(lines)
