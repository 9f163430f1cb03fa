"""Sets a run up, with the quickest checks first, and trains or resumes it."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.augment.translation import lacking_files
from t2s_jax.config.loading import with_changes
from t2s_jax.config.terms import roles_of
from t2s_jax.datasets.catalog import open_datasets, usable_census
from t2s_jax.datasets.dataset import Dataset, name_digests
from t2s_jax.datasets.reading.digests import joined
from t2s_jax.datasets.subset import hold_out, whole_of
from t2s_jax.errors import UserError
from t2s_jax.evaluation.evaluate import score
from t2s_jax.inference.zoom import memory_of, remembered_role
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState
from t2s_jax.report.recorder import Callback, check_packages
from t2s_jax.report.trackers import require_trackers
from t2s_jax.runtime import buckets, host_memory
from t2s_jax.runtime.devices import Devices, is_lead, sum_over_hosts
from t2s_jax.runtime.hosts import failing_together
from t2s_jax.runtime.ledger import kept_message
from t2s_jax.runtime.lines import read_lines
from t2s_jax.runtime.progress import say, warn
from t2s_jax.training.compiling import compile_for
from t2s_jax.training.data import TrainingData, load_pipeline, prepare_inputs, require_safe_mirroring
from t2s_jax.training.hosts import require_same_start
from t2s_jax.training.loop import Loop
from t2s_jax.training.resuming import latest_scores, precision_to_resume_in, require_same_run, resumed_state
from t2s_jax.training.scales import with_measured_scales, with_stored_scales
from t2s_jax.training.staleness import changed_training_data, has_finished, is_repair, record_data
from t2s_jax.training.starting import starting_state
from t2s_jax.weights.files import locate, require_weights
from t2s_jax.workdir import checkpoints, ownership
from t2s_jax.workdir.bucket import opened_workdir
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import open_trained
from t2s_jax.workdir.logs import results, set_start_scores, write_config
from t2s_jax.workdir.provenance import Contents, contents_of
from t2s_jax.workdir.segments import add_segment


class Start(NamedTuple):
    """How a run is started or resumed, beside its config."""

    overwrite: bool = False
    stop_at: int | None = None
    accepts_changed_data: bool = False
    anew: bool = False
    """Whether the workdir's model is set aside, even if its data is the same."""
    datasets: Mapping[str, Dataset] = {}
    """By role, those that `adapt` has opened, and has given the warnings of."""
    choices: dict[str, Any] | None = None
    """The content of choices.json."""
    meta: Mapping[str, Any] = {}
    """What the checkpoints' metadata has, beside or in place of the run's own."""
    callbacks: Sequence[Callback] = ()


@dataclass
class Run:
    """One that is ready to take its steps."""

    method: Method
    devices: Devices
    name: str
    folder: Workdir
    publish: Callable[[], None]
    """Sends `folder` to the workdir's bucket, if it has one."""
    datasets: dict[str, Dataset]
    inputs: TrainingData
    meta: dict[str, Any]
    state: TrainState | None
    """None while it waits for its head start, and once `fit` has handed it to the devices."""

    def start_from(self, state: TrainState) -> None:
        """Keeps a head start as step 0."""
        checkpoints.save(self.folder.checkpoints, state, self.meta, self.method.config.keep_checkpoints)
        self.state = state


@contextmanager
def prepare(config: ConfigDict, workdir: Path, start: Start) -> Iterator[Run]:
    """Holds the workdir. A head start holds the guard's images out, and leaves a new run's state to come."""
    has_head_start = config.head_start.steps > 0
    with ExitStack() as stack:
        with failing_together():
            if config.correction.points:
                raise UserError(
                    "A model that `label` has corrected is not trained on. Set correction.points to 0."
                )
            name = buckets.name_of(workdir)
            datasets = _datasets_of(config, start)
            devices = Devices(config.batch_size, parts=config.accumulate)
            check_packages()
            require_trackers(config)
            folder, publish = stack.enter_context(opened_workdir(workdir))
            ownership.require_room(folder, start.overwrite)
            contents = {role: contents_of(each) for role, each in datasets.items()}
            anew = start.anew and bool(folder.steps())
            anew |= _needs_a_new_model(folder, name, config, datasets, contents, start)
            config = with_measured_scales(config if anew else with_stored_scales(config, folder), datasets)
            data = name_digests(datasets)
            state = None if anew else resumed_state(folder, config, data)
            step = None if state is None else int(state.step)
            precision = config.precision if step is None else precision_to_resume_in(folder, config, step)
            method = replace(Method.of(with_changes(config, {"precision": precision})), config=config)
        require_same_start(config, {role: each.names for role, each in datasets.items()}, state)
        with failing_together():
            if has_head_start:
                if state is None:
                    _require_all_files(config, datasets)
                datasets |= _held_out(config, datasets["source"])
            elif state is None:
                state = starting_state(method)
            inputs = prepare_inputs(config, datasets, warns=not start.datasets)
            if step is None and not start.datasets:
                require_safe_mirroring(config, datasets["source"])
            if is_lead():
                ownership.claim(folder, start.overwrite)
                if anew:
                    earlier = ownership.set_aside(folder).relative_to(folder.path)
                    say(f"The earlier model is now in {name}/{earlier}")
                record_data(folder, config, contents, step)
                if step is None or step < min(config.steps, start.stop_at or config.steps):
                    add_segment(folder, step or 0, devices, str(method.model.dtype), is_new=step is None)
                if start.choices is not None:
                    results().write_json(folder.choices, start.choices)
                publish()
        if not has_head_start:
            say(describe(method, devices))
        meta = {"config": config.to_dict(), "data": data, "source_pixels": inputs.source_pixels.tolist()}
        role = remembered_role(config)
        meta["memory"] = memory_of(whole_of(datasets[role]), config[role].tile) if role in datasets else None
        meta |= start.meta
        meta["scored_on"] = _scored_on(config, contents.get("val"))
        run = Run(method, devices, name, folder, publish, datasets, inputs, meta, state)
        del state  # so that `fit` can free it
        yield run
        if is_lead() and (edited := ownership.edited_results(folder)):
            warn(kept_message(workdir / path.relative_to(folder.path) for path in edited))
        has_report = folder.report.exists()
    say(f"Done. See {name}/report.html" if has_report else "Done.")


def _datasets_of(config: ConfigDict, start: Start) -> dict[str, Dataset]:
    roles = roles_of(config)
    opened = dict(start.datasets) | open_datasets(config, [x for x in roles if x not in start.datasets])
    return {role: opened[role] for role in roles}


def _scored_on(config: ConfigDict, val: Contents | None) -> str:
    """A digest of what `keep_best`'s scores are comparable under."""
    files = val and {name: digests[:2] for name, digests in val.items()}
    inference = {key: value for key, value in config.inference.to_dict().items() if key != "sided"}
    return joined(ascii(files), ascii(inference))


def _needs_a_new_model(
    folder: Workdir,
    name: str,
    config: ConfigDict,
    datasets: dict[str, Dataset],
    contents: dict[str, Contents],
    start: Start,
) -> bool:
    """An unfinished run has cost too much to be set aside, so it goes on with other data only if asked."""
    if not (changes := changed_training_data(folder, config, datasets, contents)):
        return False
    found = "\n  ".join([f"The data has changed since {name} was trained on it:", *changes])
    if config.head_start.steps or has_finished(folder, with_stored_scales(config, folder)):
        warn(f"{found}\n  A new model is made.")
        return True
    if meta := folder.newest_meta():  # other settings may be why the data differs
        require_same_run(meta, with_measured_scales(with_stored_scales(config, folder), datasets), folder)
    if not start.accepts_changed_data and not is_repair(folder, contents):
        raise UserError(
            f"{found}\nRestore it, or choose another --workdir. To go on with this data, pass "
            "--accept-changed-data."
        )
    say(f"{found}\n  The run goes on with it, and provenance.json keeps the history.")
    return False


def _require_all_files(config: ConfigDict, datasets: dict[str, Dataset]) -> None:
    """Decodes every image, since the head start comes to the target's last."""
    if config.model.pretrained != "none" and not config.init_from:
        require_weights(locate(config.model.pretrained))
    for role, dataset in datasets.items():
        usable_census(config, role, dataset, thorough=True, warns=False)


def fit(run: Run, start: Start) -> bool:
    """Takes the steps that are left, and makes up an evaluation that is missing or out of date.

    Returns whether the run has finished.
    """
    assert run.state is not None
    config = run.method.config
    step = int(run.state.step)
    val = run.datasets.get("val")
    last = min(config.steps, start.stop_at or config.steps)
    if step:
        say(f"{run.name} has finished." if step == config.steps else f"Resuming from step {step}.")
    evaluated = is_lead() and latest_scores(run.folder, config, step) is not None
    evaluated = sum_over_hosts(np.array([evaluated]))[0]
    if is_lead():
        _store_config(run, rescores_start=step > 0 and val is not None)
    loop = Loop(
        run.method,
        run.devices,
        run.folder,
        run.state,
        run.inputs,
        val,
        run.meta,
        run.publish,
        start.callbacks,
    )
    run.state = None
    with closing(loop):
        owes_report = val is not None or not run.folder.report.exists()
        if loop.due(config.eval_every) and not evaluated and owes_report:
            loop.evaluate()
        if loop.done < last:
            loop.run(_compiled_step(run.method, run.devices), last)
    if loop.done < config.steps:
        say(f"Stopped at step {loop.done} of {config.steps}, which is saved. Resume it without --stop-at.")
    return loop.done == config.steps


def _store_config(run: Run, rescores_start: bool) -> None:
    """Also makes up a head start's scores, which are forgotten when `val` changes."""
    config = run.method.config
    folder = run.folder
    write_config(folder, config)
    if (
        rescores_start
        and folder.start.exists()
        and all(each["step"] for each in read_lines(folder.evaluations))
    ):
        segmenter = open_trained(folder.start)._replace(config=config).segmenter()
        set_start_scores(folder, score(segmenter, run.datasets["val"], 0, run.inputs.source_pixels).summary)
    run.publish()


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
    config = method.config
    terms = method.terms
    model = method.config.model
    losses = [
        *method.view_weights,
        *(n for n in ("feature_distance", "pull") if getattr(terms, n)),
        *terms.own,
    ]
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
