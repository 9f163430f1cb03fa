"""The model that `label` starts from: a workdir's, or one that knows nothing but the classes' names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from t2s_jax.adapting.fingerprint import typical_size
from t2s_jax.adapting.rules import BUDGETS, size_without_labels
from t2s_jax.config import defaults
from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.errors import UserError
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.inference.segmenter import window_of
from t2s_jax.method.method import Method
from t2s_jax.ops.hardware import current
from t2s_jax.runtime import buckets
from t2s_jax.runtime.locks import locked
from t2s_jax.training.scales import with_measured_scales
from t2s_jax.training.starting import pretrained_origin, starting_state
from t2s_jax.workdir import checkpoints, ownership
from t2s_jax.workdir.load import Trained, kept_checkpoint, open_trained
from t2s_jax.workdir.provenance import Provenance, contents_of, write_provenance


def trained_step(workdir: Path) -> Path:
    """The checkpoint that the answers correct."""
    if buckets.url_of(workdir):
        raise UserError("`label` needs a local workdir. Copy it from the bucket first.")
    if not (steps := checkpoints.saved_steps(workdir / "checkpoints")):
        raise UserError(
            f"{workdir} is no workdir with a model. Give one that `adapt` has made or, to start from a "
            "folder of images alone, add --classes NAME,NAME."
        )
    return steps[0] if kept_checkpoint(workdir) == workdir else kept_checkpoint(workdir)


def open_model(workdir: Path, changes: Mapping[str, Any]) -> Trained:
    trained = open_trained(trained_step(workdir), changes=changes)
    if kept_checkpoint(workdir) == workdir and trained.step != trained.config.steps:
        raise UserError(
            f"The run in {workdir} has not finished. Resume it first, with the command that began it."
        )
    if window_of(trained.config):
        raise UserError("`label` cannot correct a model that slides over the image. Make one with `adapt`.")
    return trained


def start_without_source(
    images: Path, classes: Sequence[str] | str, workdir: Path, changes: Mapping[str, Any]
) -> None:
    """Makes a workdir whose model gives every class the same chance, unless an earlier call has."""
    if buckets.url_of(workdir):
        raise UserError("`label` needs a local workdir.")
    if not images.exists():
        raise UserError(f"There is no folder {images}.")
    settings: dict[str, Any] = {
        "classes": classes,
        "val.name": "none",
        "val.root": "none",
        "target.split": "*",
    }
    for role in ("source", "target"):  # a config must have a source, though this one is never read
        settings |= {f"{role}.name": "folder", f"{role}.root": str(images.absolute())}
    settings |= {
        "model.encoder": BUDGETS["quick", current().platform != "cpu"].encoder,
        "model.decoder": "patch",
    }
    settings |= {
        "model.decoder_width": 1,
        "model.upsampling": 1,
        "steps": 0,
        "head_start.steps": 1,
        "pull.weight": 0,
    }
    if classes == "auto":
        raise UserError("--classes must be names, such as soil,crop,weed.")
    config = resolve(with_changes(defaults(), settings | dict(changes)))
    if checkpoints.saved_steps(workdir / "checkpoints"):
        stored = open_model(workdir, changes).config
        if stored.classes != config.classes or Path(stored.target.root).resolve() != images.resolve():
            raise UserError(
                f"{workdir} holds a model of other classes or images. Choose another --workdir, or go "
                f"on with that one: t2s label {workdir}"
            )
        return
    target = open_datasets(config, ["target"])["target"]
    config = with_measured_scales(config, {"target": target})
    sizes = [target.stored(index).image.shape[:2] for index in evenly_spaced(range(len(target)), 5)]
    size = changes.get("target.size") or size_without_labels(typical_size(sizes))
    config = resolve(with_changes(config, {"target.size": size, "val.size": size} | dict(changes)))
    state = starting_state(Method.of(config))
    for network in (state.student, state.teacher):
        decoder = network["params"]["decoder"]
        decoder["classifier"] = jax.tree.map(np.zeros_like, decoder["classifier"])
    with locked(workdir):
        ownership.require_room(workdir, overwrite=False)
        write_provenance(
            workdir, Provenance(config, {"target": contents_of(target)}, pretrained_origin(config))
        )
        meta = {"config": config.to_dict(), "data": {}, "source_pixels": [0] * len(config.classes)}
        checkpoints.save(workdir / "checkpoints", state, meta, keep=1)
