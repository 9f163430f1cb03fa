"""The one training step of every method.

L = L_source + L_target + 0.005·L_fd + λ·L_pull (+ L_masked)
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from t2s_jax.augment.strong import blank_outside
from t2s_jax.augment.translation import translate
from t2s_jax.datasets.batch import Batch
from t2s_jax.method.draws import Draws
from t2s_jax.method.method import Method
from t2s_jax.method.optimizer import adamw_update, learning_rate
from t2s_jax.method.passes import segmentation_passes
from t2s_jax.method.pull_pass import add_pull_pass, pull_weight
from t2s_jax.method.state import TrainState
from t2s_jax.method.teacher import TargetPrediction, follow_student, label_target
from t2s_jax.method.views import View, make_views
from t2s_jax.ops import order, shards

Metrics = dict[str, Any]
"""Numbers, vectors with a number for each class, and under `pictures` the first example."""


def train_step(method: Method, state: TrainState, batch: Batch, draws: Draws) -> tuple[TrainState, Metrics]:
    config, terms, params = method.config, method.terms, state.student["params"]
    teacher_params = follow_student(state.teacher["params"], params, state.step, config.teacher.momentum)
    teacher = state.teacher | {"params": teacher_params}

    images = {"source": blank_outside(batch.source, batch.source_inside)}
    if terms.engines:
        networks = state.frozen.get("engines", {})
        restyled = translate(draws.keys.translation, batch, terms.engines, config.translation, networks)
        images["pseudo_target"] = blank_outside(restyled, batch.source_inside)
    target, teacher_stats = label_target(method, teacher, batch) if terms.labels_target else (None, None)
    views = make_views(method, batch, images, target, draws)

    passes = partial(segmentation_passes, method, state.student, state.frozen.get("encoder"), views, draws)
    # HRDA's teacher sees nine windows an image, which takes more memory than any pass of the student.
    objective = order.after(target.confident_share, passes) if target and config.model.hrda else passes()
    if terms.pull:
        weight = pull_weight(method, state.step)
        objective = add_pull_pass(
            method, objective, params, teacher, images, batch.source_label, target, draws, weight
        )
    grads = shards.summed(objective.grads, method.model.dtype)
    params, moments = adamw_update(config, state.step, params, grads, state.optimizer)

    student = {"params": params, "batch_stats": objective.batch_stats}
    teacher["batch_stats"] = teacher_stats or objective.batch_stats
    gradient_norm = shards.norm(grads)
    finite = _all_finite(objective.total, gradient_norm, objective.batch_stats, teacher["batch_stats"])
    new_state = _advance(state, state._replace(student=student, teacher=teacher, optimizer=moments), finite)
    metrics: Metrics = objective.metrics | {
        "loss/total": objective.total,
        "gradient_norm/total": gradient_norm,
        "learning_rate": learning_rate(config, state.step),
        "skipped_steps": new_state.skipped_steps,
        "bad_steps": new_state.bad_steps,
    }
    if target is not None:
        metrics["confident_share"] = target.confident_share
    return new_state, shards.placed(metrics, shards.WHOLE) | {
        "pictures": _pictures(batch, images, target, views)
    }


def _all_finite(*trees: Any) -> Array:
    return jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(trees)])).all()


def _advance(old: TrainState, new: TrainState, finite: Array) -> TrainState:
    """A step that is not finite teaches nothing. The teacher still follows the student, which is sound."""
    student, moments, teacher_stats = optax.tree.where(
        finite, *((each.student, each.optimizer, each.teacher["batch_stats"]) for each in (new, old))
    )
    return old._replace(
        step=old.step + 1,
        student=student,
        teacher=new.teacher | {"batch_stats": teacher_stats},
        optimizer=moments,
        bad_steps=jnp.where(finite, 0, old.bad_steps + 1),
        skipped_steps=old.skipped_steps + ~finite,
    )


def _pictures(
    batch: Batch, images: dict[str, Array], target: TargetPrediction | None, views: dict[str, View]
) -> dict[str, Array]:
    shown = images | {"source_label": batch.source_label}
    if target is not None:
        shown |= {"target": target.image, "pseudo_label": target.label}
    shown |= {{"target": "mixed"}.get(name, name): views[name].image for name in views if name != "source"}
    return {name: jnp.round(shards.firsts(picture)).astype(jnp.uint8) for name, picture in shown.items()}
