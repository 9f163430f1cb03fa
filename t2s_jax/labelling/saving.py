"""Stores a corrected model as an ordinary checkpoint, with its scores and its part of the report."""

from pathlib import Path
from typing import Any

import numpy as np
import optax

from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.errors import UserError
from t2s_jax.evaluation.evaluate import open_val, score
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.method.state import TrainState
from t2s_jax.models.correction import Parameters
from t2s_jax.runtime.files import write_json
from t2s_jax.runtime.lines import write_lines
from t2s_jax.runtime.progress import warn
from t2s_jax.weights.convert import overlay
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.load import Trained
from t2s_jax.workdir.logs import CORRECTED, CORRECTION, publish_scores

_KEPT_MODELS = 3


def with_correction(trained: Trained, classes: tuple[str, ...], correction: Parameters) -> Trained:
    added, weights = len(classes) - len(trained.config.classes), trained.config.source_loss.class_weights
    config = with_changes(trained.config, {"correction.points": len(correction["weights"])})
    config.classes, config.correction.added_classes = classes, added
    config.source_loss.class_weights = weights and (*weights, *[1.0] * added)
    variables = overlay(trained.variables, {"params": {"correction": dict(correction)}})
    pixels = None if trained.source_pixels is None else np.pad(trained.source_pixels, (0, added))
    return Trained(resolve(config), variables, trained.step, pixels)


def save_model(workdir: Path, model: Trained, summary: dict[str, Any]) -> Segmenter:
    """`summary` begins correction.json."""
    earlier = checkpoints.saved_steps(workdir / CORRECTED)
    number, zero = np.int32(int(earlier[0].name) + 1 if earlier else 1), np.int32(0)
    no_optimizer = optax.ScaleByAdamState(zero, {}, {})
    state = TrainState(
        number, np.int32(model.config.seed), model.variables, model.variables, no_optimizer, {}, zero, zero
    )
    assert model.source_pixels is not None
    meta = {"config": model.config.to_dict(), "data": {}, "source_pixels": model.source_pixels.tolist()}
    checkpoints.save(workdir / CORRECTED, state, meta | {"corrects_step": model.step}, _KEPT_MODELS)
    write_json(workdir / CORRECTED / "config.json", model.config.to_dict())  # for its exported weights
    _publish(workdir, summary | {"scores": None})
    segmenter = Segmenter(model.config, model.variables)
    if model.config.val.name != "none":
        try:
            val = open_val(model.config)
            _publish(
                workdir, summary | {"scores": score(segmenter, val, model.step, model.source_pixels).summary}
            )
        except UserError as error:
            warn(f"The model is saved, but not scored on val. {error}")
    return segmenter


def _publish(workdir: Path, summary: dict[str, Any]) -> None:
    write_lines(workdir / CORRECTION, [summary])
    publish_scores(workdir)
