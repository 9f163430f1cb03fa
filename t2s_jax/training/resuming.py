"""The state that an interrupted run goes on from."""

import time
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.config.own_parts import settings_of_parts
from t2s_jax.config.resolving import flat_settings, resolve
from t2s_jax.config.settings import SETTINGS
from t2s_jax.config.stored import from_json
from t2s_jax.config.terms import terms_of
from t2s_jax.errors import UserError
from t2s_jax.method.state import TrainState
from t2s_jax.runtime.devices import is_lead
from t2s_jax.runtime.lines import read_lines
from t2s_jax.runtime.progress import say, warn
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.migrate import comparable_digests
from t2s_jax.workdir.provenance import Contents, read_provenance
from t2s_jax.workdir.segments import read_segments

MOVABLE = (
    "init_from", "model.pretrained", "source.list", "target.list", "labelled.list",
    "translation.styles", "translation.folder",
)  # fmt: skip
"""These files may move, but one of another name is taken for another file."""


def differences(stored: ConfigDict, config: ConfigDict) -> list[str]:
    """The settings that change the mathematics, with both values."""
    then = flat_settings(stored)
    now = flat_settings(config)
    now |= {key: then[key] for key in now if key.endswith((".scale", ".reduction")) and now[key] == "auto"}
    for settings in (then, now):  # they may move, as the source may
        settings["more_sources"] = [[x for x in each if x[0] != "root"] for each in settings["more_sources"]]
    keys = [key for key, setting in SETTINGS.items() if not setting.free and then[key] != now[key]]
    keys += [key for key in MOVABLE if Path(then[key]).name != Path(now[key]).name]
    lines = [f"{key}: {then[key]!r} there, {now[key]!r} here" for key in keys]
    then = settings_of_parts(stored)
    now = settings_of_parts(config)
    keys = [key for key in then | now if then.get(key) != now.get(key)]
    lines += [f"{key}: {then.get(key, 'off')} there, {now.get(key, 'off')} here" for key in keys]
    engines = terms_of(stored).engines, terms_of(config).engines
    if not lines and engines[0] != engines[1]:
        lines.append(f"translation engines with files: {engines[0]} there, {engines[1]} here")
    return lines


def scored_alike(workdir: Workdir, config: ConfigDict, val: Contents | None = None) -> bool:
    """Whether the workdir's evaluations were made with these settings and this `val`."""
    if (provenance := read_provenance(workdir)) is None:
        return False
    stored = resolve(provenance.config)
    keys = set(config.val) - ({"scale"} if config.val.scale == "auto" else set())
    if config.val.name == "none":
        keys = {"size"}
    elif val is not None and all(val.values()):
        stored_val = provenance.data.get("val", {})
        if comparable_digests(stored_val, val) != stored_val:
            return False
        keys -= {"root", "list", "images", "labels"}  # the content tells, wherever it lies
    same_val = all(stored.val[key] == config.val[key] for key in keys)
    return (
        same_val
        and stored.inference.to_dict() == config.inference.to_dict()
        and stored.precision == config.precision
        and not differences(stored, config)
    )


def latest_scores(workdir: Workdir, config: ConfigDict, step: int) -> dict[str, Any] | None:
    """The evaluation of `step`, if the workdir has one that still holds."""
    evaluations = [each for each in read_lines(workdir.evaluations) if "outdated" not in each]
    holds = evaluations and evaluations[-1]["step"] == step and scored_alike(workdir, config)
    return evaluations[-1] if holds else None


def require_same_run(meta: dict[str, Any], config: ConfigDict, workdir: Workdir) -> None:
    if lines := differences(resolve(from_json(meta["config"])), config):
        raise UserError(
            f"{workdir} holds a run with other settings:\n  " + "\n  ".join(lines) + "\nRestore them "
            f"to resume, or choose another --workdir; --config.init_from={workdir} starts that "
            "from these weights."
        )


def precision_to_resume_in(workdir: Workdir, config: ConfigDict, step: int) -> str:
    """`auto` stays what it first meant. Another precision needs steps that are still to be taken."""
    used = [each["precision"] for each in read_segments(workdir)]
    if not used:
        return config.precision
    wanted = used[0] if config.precision == "auto" else config.precision
    if step == config.steps and wanted not in used:
        raise UserError(
            f"{workdir} has finished, in {used[-1]}. For a run in {wanted}, choose another --workdir."
        )
    if step < config.steps and wanted != used[-1]:
        say(f"The run goes on in {wanted}. It was in {used[-1]}.")
    return wanted


def resumed_state(workdir: Workdir, config: ConfigDict, data: dict[str, str]) -> TrainState | None:
    """The newest state that is intact, or None if the run has saved none."""
    steps = workdir.steps()
    if not steps:
        if read_lines(workdir.evaluations):
            raise UserError(
                f"{workdir} holds a run's results but not its checkpoints. Put them back, or choose "
                "another --workdir."
            )
        return None

    def read(step: Path) -> tuple[TrainState, dict[str, Any]]:
        meta = checkpoints.read_meta(step)
        require_same_run(meta, config, workdir)
        return checkpoints.read_state(step), meta

    try:
        state, meta = checkpoints.read_newest(workdir.path, read)
    except checkpoints.DamagedCheckpoint as error:
        raise UserError(f"{error} None is intact: restore a copy, or use another --workdir.") from error
    for damaged in (step for step in steps if int(step.name) > state.step and is_lead()):
        damaged.rename(damaged.with_suffix(f".damaged-{time.time_ns()}"))
    for role in (role for role in data if data[role] != meta["data"].get(role)):
        warn(f"The {role} images have other names than when the run began, so its batches change.")
    return state
