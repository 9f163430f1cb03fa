"""Stores a corrected model as an ordinary checkpoint, with its scores and its part of the report."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.errors import UserError, WriteError
from t2s_jax.evaluation.evaluate import open_val, score
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.labelling.loop import Loop, Taught, painted_images
from t2s_jax.method.state import TrainState
from t2s_jax.models.correction import Parameters, signature_of
from t2s_jax.runtime.files import write_json
from t2s_jax.runtime.lines import write_lines
from t2s_jax.runtime.progress import warn
from t2s_jax.weights.convert import overlay
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import Trained
from t2s_jax.workdir.logs import publish_scores

_KEPT_MODELS = 3


def with_correction(trained: Trained, loop: Loop, taught: Taught) -> Trained:
    correction = {**loop.correction(taught), **_paintings(loop, taught)}
    added = len(taught.classes) - len(trained.config.classes)
    weights = trained.config.source_loss.class_weights
    config = with_changes(trained.config, {"correction.points": len(correction["weights"])})
    config.classes = taught.classes
    config.correction.added_classes = added
    if "painted_logits" in correction:
        config.correction.painted = correction["painted_logits"].shape
    config.source_loss.class_weights = weights and (*weights, *[1.0] * added)
    variables = overlay(trained.variables, {"params": {"correction": correction}})
    pixels = None if trained.source_pixels is None else np.pad(trained.source_pixels, (0, added))
    return trained._replace(config=resolve(config), variables=variables, source_pixels=pixels)


def _paintings(loop: Loop, taught: Taught) -> Parameters:
    """The strokes of each image that has some, and the signatures by which the model knows those images."""
    if not (images := painted_images(taught)):
        return {}
    pixels = [loop.scenes.scene(index).pixels for index in images]
    maps = np.zeros((2, len(images), *np.max([each.shape[:2] for each in pixels], 0)), np.float32)
    for number, index in enumerate(images):
        painting = np.array(loop.painting(taught, index))
        maps[:, number, : painting.shape[1], : painting.shape[2]] = painting
    signatures = np.concatenate([signature_of(jnp.asarray(each[None], jnp.float32)) for each in pixels])
    return {"painted_classes": maps[0], "painted_logits": maps[1], "signatures": signatures}


def save_model(
    workdir: Workdir, model: Trained, summary: dict[str, Any], report: Callable[[dict[str, Any]], None]
) -> Segmenter:
    """`summary` begins correction.json, which `report` is given.

    Its fingerprint says that all is saved, so that is taken away first and written last.
    """
    if earlier := workdir.read_correction():
        write_lines(workdir.correction, [earlier | {"fingerprint": None}])
    _save_checkpoint(workdir, model)
    summary = summary | {"scores": None}
    _publish(workdir, summary | {"fingerprint": None})
    segmenter = model.segmenter()
    if model.config.val.name != "none":
        try:
            summary["scores"] = score(
                segmenter, open_val(model.config), model.step, model.source_pixels
            ).summary
        except UserError as error:
            warn(f"The model is saved, but not scored on val. {error}")
    report(summary)
    _publish(workdir, summary)
    return segmenter


def _save_checkpoint(workdir: Workdir, model: Trained) -> None:
    earlier = checkpoints.saved_steps(workdir.corrected)
    number = np.int32(int(earlier[0].name) + 1 if earlier else 1)
    zero = np.int32(0)
    no_optimizer = optax.ScaleByAdamState(zero, {}, {})
    state = TrainState(
        number, np.int32(model.config.seed), model.variables, model.variables, no_optimizer, {}, zero, zero
    )
    assert model.source_pixels is not None
    meta = {"config": model.config.to_dict(), "data": {}, "source_pixels": model.source_pixels.tolist()}
    try:
        checkpoints.save(
            workdir.corrected,
            state,
            meta | {"corrects_step": model.step, "memory": model.memory()},
            _KEPT_MODELS,
        )
    except checkpoints.NotSaved as error:
        raise WriteError(
            f"The model was not saved: {error.reason}. Your answers are kept. It needs {error.megabytes} MB "
            f"in {workdir}; make room, and save again."
        ) from error
    write_json(Workdir(workdir.corrected).config, model.config.to_dict())  # for its exported weights


def _publish(workdir: Workdir, summary: dict[str, Any]) -> None:
    write_lines(workdir.correction, [summary])
    publish_scores(workdir)
