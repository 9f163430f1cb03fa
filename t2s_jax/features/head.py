"""Fits the decoder's head on cells that stay on the device, and self-trains it on the target's."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from t2s_jax.constants import IGNORE
from t2s_jax.features.cache import CachedView
from t2s_jax.features.descent import Descent, take_step, warmed_up_adamw
from t2s_jax.losses.cross_entropy import class_weight_of, cross_entropy
from t2s_jax.method.method import Method
from t2s_jax.models.layers import INFER, TRAIN
from t2s_jax.models.network import Variables
from t2s_jax.ops import hardware
from t2s_jax.runtime.progress import Progress
from t2s_jax.weights.convert import overlay

CELLS = 768
"""The cells in a batch."""
_RATE = 2e-3
_ROUNDS = (0.5, 0.65, 0.8)
"""The target is labelled anew at these shares of the steps."""
_TARGET_SHARE = 0.5
_SURE = 0.9
_LEAST_SHARE = 1e-3
_LARGEST_TILT = 1.5
"""In logits. The target's shares may truly differ, so only doubtful guesses are changed."""
_STEPS_A_CALL = 25
_CELLS_A_CALL = 4096


class Cells(NamedTuple):
    features: Array
    """float16 [N, D]"""
    labels: Array
    """uint8 [N, side, side]"""
    places: Array
    """The cells that have a label. The source's come first."""
    in_source: Array
    labelled_share: Array
    """Of a batch, that the others make up."""


def cells_on_device(views: Sequence[CachedView], source_views: int, labelled_share: float) -> Cells:
    labels = [by_cell(view).swapaxes(1, 2).reshape(-1, *by_cell(view).shape[1::2]) for view in views]
    places = np.flatnonzero((np.concatenate(labels) != IGNORE).any((1, 2)))
    in_source = int((places < sum(map(len, labels[:source_views]))).sum())
    share = labelled_share if in_source < len(places) else 0.0
    # A view at a time, so that the host never holds them twice.
    put = jax.jit(
        lambda whole, part, at: jax.lax.dynamic_update_slice(whole, part, (at, 0)), donate_argnums=0
    )
    features = jnp.zeros((sum(map(len, labels)), views[0].features.shape[-1]), jnp.float16)
    at = 0
    for view, label in zip(views, labels, strict=True):
        features = put(features, view.features.reshape(len(label), -1), at).block_until_ready()
        at = at + len(label)
    return Cells(features, *jax.device_put((np.concatenate(labels), places, in_source, share)))


def by_cell(view: CachedView) -> np.ndarray:
    """Its label as [rows, cell, columns, cell]."""
    rows, columns = view.features.shape[:2]
    return view.label.reshape(rows, -1, columns, len(view.label) // rows)


def draw_cells(key: Array, cells: Cells, count: int, upsampling: int) -> tuple[Array, Array]:
    """Features [count, 1, 1, D], and labels at a random point under each of a cell's logits."""
    side_key, place_key, point_key = jax.random.split(key, 3)
    labelled = jax.random.bernoulli(side_key, cells.labelled_share, (count,))
    low = jnp.where(labelled, cells.in_source, 0)
    high = jnp.where(labelled, len(cells.places), cells.in_source)
    places = cells.places[jax.random.randint(place_key, (count,), low, high)]
    points = (
        (jnp.arange(upsampling) + jax.random.uniform(point_key, (2, 1))) * cells.labels.shape[1] / upsampling
    )
    rows, columns = points.astype(int)
    return cells.features[places][:, None, None], cells.labels[places][:, rows][:, :, columns]


def fit_head(method: Method, decoder: Variables, cells: Cells, target: Cells | None) -> Variables:
    """`target`'s own labels only mark its padding."""
    steps = method.config.head_start.steps
    params = {name: decoder["params"][name] for name in ("hidden", "classifier")}
    optimizer = warmed_up_adamw(_RATE, steps, method.config.head_start.weight_decay)
    fixed = jax.device_put(decoder)
    take_steps = hardware.jit(partial(_steps, method, optimizer))
    state = Descent(params, jax.jit(optimizer.init)(params))
    guessed = None
    rounds = {round(share * steps) for share in _ROUNDS} if target else set()
    starts = sorted({*range(0, steps, _STEPS_A_CALL), *rounds} - {steps})
    spans = list(zip(starts, [*starts[1:], steps], strict=True))
    for start, end in Progress("fitting the head", len(spans), unit="part").track(spans):
        if target and start in rounds:
            guessed = _pseudo_labelled(method, overlay(fixed, {"params": state.params}), target, cells)
        state = jax.block_until_ready(take_steps(state, fixed, cells, guessed, start, end))
    return overlay(decoder, {"params": jax.device_get(state.params)})


def _steps(
    method: Method,
    optimizer: optax.GradientTransformation,
    state: Descent,
    decoder: Variables,
    cells: Cells,
    target: Cells | None,
    start: Array,
    end: Array,
) -> Any:
    config = method.config
    of_target = round(_TARGET_SHARE * CELLS) if target else 0

    def loss(params: Any, key: Array) -> Array:
        source_key, target_key, dropout_key = jax.random.split(key, 3)
        features, label = draw_cells(source_key, cells, CELLS - of_target, config.model.upsampling)
        weight = class_weight_of(label, config.source_loss.class_weights)
        if target:
            guessed = draw_cells(target_key, target, of_target, config.model.upsampling)
            features, label = (jnp.concatenate(pair) for pair in zip((features, label), guessed, strict=True))
            weight = jnp.concatenate([weight, jnp.ones(guessed[1].shape)])
        variables = overlay(decoder, {"params": params})
        stages = [features.astype(jnp.float32)]
        decoded: Any = method.model.decoder.apply(variables, stages, (), TRAIN, rngs={"dropout": dropout_key})
        return cross_entropy(decoded.logits, label, weight)

    return jax.lax.fori_loop(start, end, partial(take_step, loss, optimizer, config.seed), state)


def _pseudo_labelled(method: Method, decoder: Variables, target: Cells, source: Cells) -> Cells:
    """Each class keeps its surer half, and all that is sure enough, so that no rare class dies out.

    With `head_start.alignment`, guesses are first tilted towards the source's class shares.
    """
    guess = partial(_guesses, method.model.decoder, decoder, target.features)
    inside = np.zeros(len(target.features), bool)
    inside[np.asarray(target.places)] = True
    classes, confidence = jax.device_get(guess(np.zeros(method.class_count, np.float32)))
    if method.config.head_start.alignment:
        wanted, guessed = (
            _shares(x, method.class_count) for x in (np.asarray(source.labels), classes[inside])
        )
        tilt = np.log(wanted / guessed).clip(-_LARGEST_TILT, _LARGEST_TILT).astype(np.float32)
        classes, confidence = jax.device_get(guess(tilt))
    least = np.ones(method.class_count)
    for index in np.unique(classes[inside]):
        least[index] = min(_SURE, np.median(confidence[inside][classes[inside] == index]))
    return target._replace(
        labels=jnp.asarray(np.where(confidence >= least[classes], classes, np.uint8(IGNORE)))
    )


def _shares(labels: np.ndarray, class_count: int) -> np.ndarray:
    counts = np.bincount(labels.ravel()[::3], minlength=class_count)[:class_count]
    return counts / counts.sum() + _LEAST_SHARE


@partial(jax.jit, static_argnums=0)
def _guesses(head: Any, decoder: Variables, features: Array, tilt: Array) -> tuple[Array, Array]:
    def of_cell(cell: Array) -> tuple[Array, Array]:
        logits = head.apply(decoder, [cell[None, None, None].astype(jnp.float32)], (), INFER).logits[0] + tilt
        return logits.argmax(-1).astype(jnp.uint8), jax.nn.softmax(logits).max(-1)

    return jax.lax.map(of_cell, features, batch_size=_CELLS_A_CALL)
