"""The one training step of every method.

L = L_source + 0.005·L_fd + L_target + L_masked + λ·L_pull
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from t2s_jax.augment.strong import blank_outside
from t2s_jax.augment.translation import translate
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.method.draws import Draws
from t2s_jax.method.early_features import early_features
from t2s_jax.method.method import Method
from t2s_jax.method.optimizer import adamw_update, learning_rate
from t2s_jax.method.own_pass import own_losses
from t2s_jax.method.passes import encode_crops, view_losses
from t2s_jax.method.pull_pass import pull_losses, pull_weight
from t2s_jax.method.state import TrainState
from t2s_jax.method.teacher import TargetPrediction, follow_student, label_target
from t2s_jax.method.views import View, make_views

Metrics = dict[str, Any]
"""Numbers, vectors with a number for each class, and under `pictures` the first example."""


def train_step(method: Method, state: TrainState, batch: Batch, draws: Draws) -> tuple[TrainState, Metrics]:
    config = method.config
    params = state.student["params"]
    teacher_params = follow_student(state.teacher["params"], params, state.step, config.teacher.momentum)
    teacher = state.teacher | {"params": teacher_params}

    images = _source_images(method, state, batch, draws)
    features = early_features(method, teacher, state.frozen.get("encoder"), images, batch, draws)
    target = None
    teacher_stats = None
    if method.terms.labels_target:
        target, teacher_stats = label_target(method, teacher, batch, features, state)
    views = make_views(method, batch, images, target, draws)

    terms = {}
    # L_source + 0.005·L_fd, L_target and L_masked: a cross-entropy for each view
    terms["views"] = partial(
        view_losses, method, state.frozen.get("encoder"), views, draws, features.get("frozen")
    )
    if method.terms.pull:  # λ·L_pull
        weight = pull_weight(method, state.step)
        terms["pull"] = partial(
            pull_losses, method, teacher, features, images, batch.source_label, target, draws, weight
        )
    for name in method.terms.own:
        terms[name] = partial(own_losses, method, name, images, batch.source_label, target, draws, state.step)

    # This is `jax.value_and_grad` of the terms' sum, in the order that suits the devices' memory.
    total, grads, batch_stats, metrics = method.schedule.value_and_grad_of_sum(
        terms, state.student, partial(encode_crops, method), target and target.confident_share
    )
    params, moments = adamw_update(config, state.step, params, grads, state.optimizer)

    student = {"params": params, "batch_stats": batch_stats}
    teacher["batch_stats"] = teacher_stats or batch_stats
    finite = _all_finite(total, metrics["gradient_norm/total"], batch_stats, teacher["batch_stats"])
    parts = {"pseudo_labels": target.rule_state} if target and state.parts else {}
    new_state = _advance(
        state, state._replace(student=student, teacher=teacher, optimizer=moments, parts=parts), finite
    )
    metrics |= {
        "loss/total": total,
        "learning_rate": learning_rate(config, state.step),
        "skipped_steps": new_state.skipped_steps,
        "bad_steps": new_state.bad_steps,
    }
    if target is not None:
        metrics["confident_share"] = target.confident_share
    shown: dict[str, Any] = {"pictures": _pictures(method, batch, images, target, views)}
    if method.shows_batch:
        shown["seen"] = _seen(images, target, views)
    return new_state, metrics | shown


def _source_images(method: Method, state: TrainState, batch: Batch, draws: Draws) -> dict[str, Array]:
    """x_s and, where it is used, the pseudo-target T(x_s)."""
    images = {"source": batch.source}
    if engines := method.terms.engines:
        settings = method.config.translation
        networks = state.frozen.get("engines", {})
        images["pseudo_target"] = translate(
            draws.keys.translation, batch, engines, settings, networks, method.schedule.shards
        )
    return {name: blank_outside(image, batch.source_inside) for name, image in images.items()}


def _all_finite(*trees: Any) -> Array:
    return jnp.isfinite(jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(trees)])).all()


def _advance(old: TrainState, new: TrainState, finite: Array) -> TrainState:
    """A step that is not finite teaches nothing. The teacher still follows the student, which is sound."""
    student, moments, teacher_stats, parts = optax.tree.where(
        finite,
        *((each.student, each.optimizer, each.teacher["batch_stats"], each.parts) for each in (new, old)),
    )
    return old._replace(
        step=old.step + 1,
        student=student,
        teacher=new.teacher | {"batch_stats": teacher_stats},
        optimizer=moments,
        parts=parts,
        bad_steps=jnp.where(finite, 0, old.bad_steps + 1),
        skipped_steps=old.skipped_steps + ~finite,
    )


def _seen(
    images: dict[str, Array], target: TargetPrediction | None, views: dict[str, View]
) -> dict[str, Any]:
    seen: dict[str, Any] = {"views": views} | {
        name: image for name, image in images.items() if name != "source"
    }
    if target is not None:
        seen |= {
            "pseudo_label": target.label,
            "confidence": target.confidence,
            "pseudo_weight": target.weight,
        }
    return seen


def _pictures(
    method: Method,
    batch: Batch,
    images: dict[str, Array],
    target: TargetPrediction | None,
    views: dict[str, View],
) -> dict[str, Array]:
    shown = images | {"source_label": batch.source_label}
    if target is not None:
        shown |= {"target": target.image, "pseudo_label": target.label}
    shown |= {{"target": "mixed"}.get(name, name): views[name].image for name in views if name != "source"}
    return {name: jnp.round(method.schedule.first_example(x)).astype(jnp.uint8) for name, x in shown.items()}
