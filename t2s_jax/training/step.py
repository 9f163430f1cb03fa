"""The one training step of every method.

L = L_source + L_target + 0.005·L_fd + λ·L_pull (+ L_masked)
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from t2s_jax.augment.strong import blank_outside
from t2s_jax.augment.translation import translate
from t2s_jax.config.terms import batch_contents
from t2s_jax.datasets.batch import Batch
from t2s_jax.ops.device import compiler_options, products_for
from t2s_jax.training.devices import Devices
from t2s_jax.training.draws import Draws, draw_step
from t2s_jax.training.method import Method
from t2s_jax.training.optimizer import adamw_update, follow_student, learning_rate
from t2s_jax.training.passes import segmentation_passes
from t2s_jax.training.pull_pass import add_pull_pass, pull_weight
from t2s_jax.training.state import TrainState, state_shapes
from t2s_jax.training.teaching import Lesson, label_target
from t2s_jax.training.views import View, make_views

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
    lesson, teacher_stats = label_target(method, teacher, batch) if terms.labels_target else (None, None)
    views = make_views(method, batch, images, lesson, draws)

    tally = segmentation_passes(method, state.student, state.frozen.get("encoder"), views, draws)
    if terms.pull:
        weight = pull_weight(method, state.step)
        tally = add_pull_pass(
            method, tally, params, teacher, images, batch.source_label, lesson, draws, weight
        )
    params, moments = adamw_update(config, state.step, params, tally.grads, state.optimizer)

    student = {"params": params, "batch_stats": tally.batch_stats}
    teacher["batch_stats"] = teacher_stats or tally.batch_stats
    gradient_norm = optax.tree.norm(tally.grads)
    finite = _all_finite(tally.total, gradient_norm, tally.batch_stats, teacher["batch_stats"])
    new_state = _advance(state, state._replace(student=student, teacher=teacher, optimizer=moments), finite)
    metrics: Metrics = tally.metrics | {
        "loss/total": tally.total,
        "gradient_norm/total": gradient_norm,
        "learning_rate": learning_rate(config, state.step),
        "skipped_steps": new_state.skipped_steps,
        "bad_steps": new_state.bad_steps,
    }
    if lesson is not None:
        metrics["confident_share"] = lesson.confident_share
    return new_state, metrics | {"pictures": _pictures(batch, images, lesson, views)}


def jit_step(
    method: Method, devices: Devices, draw: Callable[[Method, Array, Array, Batch], Draws] = draw_step
) -> Any:
    """`step(state, batch) -> (state, metrics)`, which overwrites the state it is given."""

    def step(state: TrainState, batch: Batch) -> tuple[TrainState, Metrics]:
        with products_for(method.model.dtype):
            return train_step(method, state, batch, draw(method, state.seed, state.step, batch))

    return jax.jit(
        step,
        in_shardings=(devices.replicated, devices.split),
        out_shardings=devices.replicated,
        donate_argnums=0,
        compiler_options=compiler_options(),
    )


def trace_step(method: Method, devices: Devices) -> Any:
    """The step traced on shapes alone, ready to be lowered and compiled."""
    size, fields = method.config.batch_size, batch_contents(method.config).fields()
    batch = {name: jax.ShapeDtypeStruct((size, *f.shape), f.dtype) for name, f in fields.items()}
    return jit_step(method, devices).trace(state_shapes(method), Batch(**batch))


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
    batch: Batch, images: dict[str, Array], lesson: Lesson | None, views: dict[str, View]
) -> dict[str, Array]:
    shown = images | {"source_label": batch.source_label}
    if lesson is not None:
        shown |= {"target": lesson.image, "pseudo_label": lesson.label}
    shown |= {{"target": "mixed"}.get(name, name): views[name].image for name in views if name != "source"}
    return {name: jnp.round(picture[0]).astype(jnp.uint8) for name, picture in shown.items()}
