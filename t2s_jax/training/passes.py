"""The student's passes. Each is differentiated alone, so one's activations are alive at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from t2s_jax.losses.cross_entropy import cross_entropy
from t2s_jax.losses.feature_distance import feature_distance, thing_cells
from t2s_jax.losses.pull import Pixels, prototypes, pull_loss
from t2s_jax.models import hrda
from t2s_jax.models.layers import INFER, TEACH, TRAIN
from t2s_jax.models.segmentor import Output, Segmentor, Variables
from t2s_jax.training.draws import Draws
from t2s_jax.training.method import Method
from t2s_jax.training.teaching import Lesson
from t2s_jax.training.views import View


class Tally(NamedTuple):
    """What the passes so far add up to."""

    total: Array
    grads: Any
    batch_stats: Any
    metrics: dict[str, Array]


def segmentation_passes(
    method: Method, student: Variables, frozen: Variables | None, views: dict[str, View], draws: Draws
) -> Tally:
    """L_source + 0.005·L_fd, then L_target and L_masked, as turns of one compiled loop."""
    settings, params = method.config.feature_distance, student["params"]
    if frozen is not None:
        source = views["source"]
        anchor = method.model.apply(frozen, source.image, INFER, method=Segmentor.encode)[-1]  # type: ignore[index]
        things = thing_cells(source.label, anchor.shape[1:3], settings.classes, settings.min_share)

    def loss(params: Any, batch_stats: Any, turn: Any) -> tuple[Array, Any]:
        index, view, weight, corner, key = turn
        variables = {"params": params, "batch_stats": batch_stats}
        output, batch_stats = method.run(Segmentor.__call__, variables, view.image, TRAIN, corner, key=key)
        entropy, distance = _cross_entropy_of(output, view, corner), jnp.zeros(())
        if frozen is not None:
            distance = feature_distance(output.stages[-1], anchor, things & (index == 0))
        return weight * entropy + settings.weight * distance, (batch_stats, entropy, distance)

    def take_turn(carry: Any, turn: Any) -> tuple[Any, Any]:
        grads, batch_stats = carry
        (value, aux), new = jax.value_and_grad(loss, has_aux=True)(params, batch_stats, turn)
        batch_stats, entropy, distance = aux
        grads = optax.tree.add(grads, new)
        return (grads, batch_stats), (value, entropy, distance, optax.tree.norm(new))

    turns = (
        jnp.arange(len(views)),
        jax.tree.map(lambda *each: jnp.stack(each), *views.values()),
        jnp.array([method.view_weights[name] for name in views]),
        draws.corners,
        jax.random.split(draws.keys.view_dropout, len(views)),
    )
    start = (optax.tree.zeros_like(params), student["batch_stats"])
    (grads, batch_stats), (values, entropies, distances, norms) = lax.scan(take_turn, start, turns)
    metrics = {f"loss/{name}": entropies[i] for i, name in enumerate(views)}
    metrics |= {f"gradient_norm/{name}": norms[i] for i, name in enumerate(views)}
    if frozen is not None:
        metrics["loss/feature_distance"] = distances[0]
    return Tally(values.sum(), grads, batch_stats, metrics)


def _cross_entropy_of(output: Output, view: View, corner: Array | None) -> Array:
    fused = cross_entropy(output.logits, view.label, view.weight)
    if corner is None or output.detail_logits is None:
        return fused
    label, weight = hrda.window(view.label, corner), hrda.window(view.weight, corner)
    detail = cross_entropy(output.detail_logits, label, weight)
    return (1 - hrda.DETAIL_LOSS_WEIGHT) * fused + hrda.DETAIL_LOSS_WEIGHT * detail


def pull_weight(method: Method, step: Array) -> Array:
    """λ at this step."""
    settings = method.config.pull
    progress = (step + 1 - settings.start_step) / max(settings.ramp_steps, 1)
    return settings.weight * jnp.clip(progress, 0, 1)


def add_pull_pass(
    method: Method,
    tally: Tally,
    params: Any,
    teacher: Variables,
    images: dict[str, Array],
    source_label: Array,
    lesson: Lesson | None,
    draws: Draws,
    weight: Array,
) -> Tally:
    """Adds λ·L_pull. Neither network's decoder runs."""
    settings, class_count = method.config.pull, method.class_count
    # Without this XLA may start these passes early, beside the others' activations.
    images, tally = lax.optimization_barrier((images, tally))
    labels = {"source": source_label, "pseudo_target": source_label}
    keys: dict[str, Any] = {"target": None}
    weights = jnp.full(class_count, 1 / class_count)
    if lesson is not None:
        images, labels["target"], keys["target"] = (
            images | {"target": lesson.image},
            lesson.label,
            lesson.pixels,
        )
        weights = lesson.class_weights if settings.reweight else weights
    for domain in sorted({"source", settings.positives_from} - {"target"}):
        features, _ = method.run(Segmentor.project, teacher, images[domain], TEACH)
        keys[domain] = Pixels.on_grid(features, labels[domain])

    def loss(params: Any) -> tuple[Array, Any]:
        student = {"params": params, "batch_stats": tally.batch_stats}
        image, key = images[settings.queries_from], draws.keys.query_dropout
        features, batch_stats = method.run(Segmentor.project, student, image, TRAIN, key=key)
        queries = Pixels.on_grid(features, labels[settings.queries_from])
        value = pull_loss(
            draws.keys.pairs, queries, keys["source"], keys["target"], weights,
            method.pull_settings, positives=keys[settings.positives_from],
        )  # fmt: skip
        return weight * value, (batch_stats, value)

    (weighted, (batch_stats, value)), grads = jax.value_and_grad(loss, has_aux=True)(params)
    others = jnp.maximum(optax.tree.norm(tally.grads["encoder"]), 1e-20)
    metrics = tally.metrics | {
        "loss/pull": value,
        "gradient_norm/pull": optax.tree.norm(grads),
        "pull/gradient_ratio": optax.tree.norm(grads["encoder"]) / others,
        "pull/class_weight": weights,
    }
    if keys["target"] is not None:
        source, target = (prototypes(keys[domain], class_count) for domain in ("source", "target"))
        in_both = source.any(-1) & target.any(-1)
        metrics["pull/similarity"] = jnp.where(in_both, (source * target).sum(-1), jnp.nan)
    return Tally(tally.total + weighted, optax.tree.add(tally.grads, grads), batch_stats, metrics)
