"""Orbax checkpoints that are whole or absent, and that show when they are damaged.

Format 1: `checkpoints/<step>/` has the Orbax items `student`, `teacher` and `training` (the rest of
the state), and `meta`, a JSON object with `format`, `step`, `config`, `data` and `checksums`.
"""

import errno
import json
import math
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp

from t2s_jax.config.stored import lacking_keys
from t2s_jax.errors import UserError, abridge
from t2s_jax.method.state import TrainState
from t2s_jax.runtime.progress import warn
from t2s_jax.weights.digest import checksum_of

Result = TypeVar("Result")

FORMAT = 1
_DISCARDED = ".discarded"


class DamagedCheckpoint(UserError):
    def __init__(self, path: Path, cause: object) -> None:
        reason = (str(cause).strip() or repr(cause)).splitlines()[0][:200]
        super().__init__(f"The checkpoint {path} is damaged ({reason}).")


class NotSaved(UserError):
    def __init__(self, step: int, cause: Exception, needed_bytes: int, earlier: list[Path]) -> None:
        # TensorStore's message has the system's own words somewhere within it.
        reasons = (
            os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS, errno.EFBIG)
        )
        self.reason = next((each for each in reasons if each in str(cause)), str(cause).split(" [")[0])
        self.megabytes = math.ceil(needed_bytes / 1e6)
        kept = f"{earlier[0]} is intact" if earlier else "There is no earlier one"
        super().__init__(
            f"Cannot save the checkpoint of step {step}: {self.reason}\n{kept}. If the disk is full, free "
            f"{self.megabytes} MB; the same command then resumes."
        )


def saved_steps(folder: Path) -> list[Path]:
    """Newest first. Orbax gives a checkpoint its name only once it is complete."""
    steps = [path for path in folder.glob("*") if path.name.isdecimal() and path.is_dir()]
    return sorted(steps, key=lambda path: int(path.name), reverse=True)


def save(folder: Path, state: TrainState, meta: dict[str, Any], keep: int) -> None:
    """Saves a state that is on the host, and only then removes older ones. A head start, step 0, stays."""
    state = jax.tree.map(np.asarray, state)  # Orbax gives a NumPy scalar back as a wider Python number
    training = state._asdict() | {"optimizer": state.optimizer._asdict()}
    items = {"student": training.pop("student"), "teacher": training.pop("teacher")}
    items["training"] = {name: x for name, x in training.items() if name != "parts" or x}
    step = int(state.step)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(items)):
        raise UserError(f"The weights overflowed by step {step}, and were not saved. Lower the rate.")
    checksums = {name: checksum_of(tree) for name, tree in items.items()}
    meta = meta | {"format": FORMAT, "step": step, "checksums": checksums}
    arguments = {name: ocp.args.PyTreeSave(tree) for name, tree in items.items()}
    needed = sum(leaf.nbytes for leaf in jax.tree.leaves(items)) + 10**6
    try:
        folder.mkdir(parents=True, exist_ok=True)
        remove_leftovers(folder)
        disk = shutil.disk_usage(folder)
        if disk.total and disk.free < needed:  # found out midway, TensorStore prints many tracebacks
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        _checkpointer().save(
            folder.resolve() / str(step), ocp.args.Composite(meta=ocp.args.JsonSave(meta), **arguments)
        )
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        remove_leftovers(folder)
        raise NotSaved(step, error, needed, saved_steps(folder)) from error
    for old in (each for each in saved_steps(folder)[keep:] if each.name != "0"):
        discard(old)


def discard(step: Path) -> None:
    # Renamed first, so that a kill cannot leave half a checkpoint under a step's name.
    shutil.rmtree(step.rename(step.with_suffix(_DISCARDED)), ignore_errors=True)


def remove_leftovers(folder: Path) -> None:
    for path in [*folder.glob("*.orbax-checkpoint-tmp*"), *folder.glob(f"*{_DISCARDED}")]:
        shutil.rmtree(path, ignore_errors=True)


def read_newest(path: Path, read: Callable[[Path], Result]) -> Result:
    """Reads a step, or the newest step of a workdir that is not damaged."""
    if not path.exists():
        raise UserError(f"There is no checkpoint {path}. Give a workdir, a step in it, or a file.")
    if (path.name.isdecimal() and (path / "student").exists()) or (path / "meta").exists():
        return read(path)
    steps = saved_steps(path / "checkpoints") or saved_steps(path)
    if not steps:
        raise UserError(f"{path} holds no checkpoint. Give the workdir of a run that has saved one.")
    for step in steps[:-1]:
        try:
            return read(step)
        except DamagedCheckpoint as error:
            warn(f"{error} Using the one before it.")
    return read(steps[-1])


def read_meta(path: Path) -> dict[str, Any]:
    try:
        meta = json.loads((path / "meta" / "metadata").read_bytes())
        version = int(meta["format"])
    except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
        raise DamagedCheckpoint(path, error) from error
    if version > FORMAT:
        raise UserError(f"{path} has format {version}, from a newer t2s-jax. Upgrade to open it.")
    if lacking := lacking_keys(meta["config"]) if "config" in meta else []:
        raise DamagedCheckpoint(
            path, f"its stored config lacks {abridge(lacking)}; config.json may have a copy"
        )
    return meta


def read_item(path: Path, name: str) -> Any:
    """`student`, `teacher` or `training`, as NumPy arrays."""
    meta = read_meta(path)
    try:
        request = ocp.args.Composite(**{name: ocp.args.PyTreeRestore()})
        tree = _checkpointer().restore(path.resolve(), request)[name]
        intact = checksum_of(tree) == meta["checksums"][name]
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # Orbax and TensorStore fail in many ways on damaged files
        raise DamagedCheckpoint(path, error) from error
    if not intact:
        raise DamagedCheckpoint(path, f"the checksum of `{name}` is wrong")
    return tree


def read_state(path: Path) -> TrainState:
    training = read_item(path, "training")
    training["optimizer"] = optax.ScaleByAdamState(**training["optimizer"])
    return TrainState(student=read_item(path, "student"), teacher=read_item(path, "teacher"), **training)


def _checkpointer() -> ocp.Checkpointer:
    """One that acts alone: every host holds the whole state, so none need wait for another."""
    host = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(host, {host} if jax.process_count() > 1 else None)
    registry = ocp.handlers.DefaultCheckpointHandlerRegistry()
    trees = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    for arguments in (ocp.args.PyTreeSave, ocp.args.PyTreeRestore):
        registry.add(None, arguments, trees)
    registry.add(None, ocp.args.JsonSave, ocp.JsonCheckpointHandler(multiprocessing_options=alone))
    handler = ocp.CompositeCheckpointHandler(
        handler_registry=registry, composite_options=ocp.CompositeOptions(alone)
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
