"""The student's pass for the pull loss, and the teacher's passes that give its keys."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from t2s_jax.losses.pull import Pixels, prototypes, pull_loss
from t2s_jax.models.layers import TEACH, TRAIN
from t2s_jax.models.segmentor import Segmentor, Variables
from t2s_jax.training.draws import Draws
from t2s_jax.training.method import Method
from t2s_jax.training.passes import Tally
from t2s_jax.training.teaching import Lesson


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
