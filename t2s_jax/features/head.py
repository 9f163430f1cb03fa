"""Fits the decoder's head on single cells, and self-trains it on the target's."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from t2s_jax.features.cells import Cells, draw_cells
from t2s_jax.features.descent import Descent, take_step, warmed_up_adamw
from t2s_jax.features.edges import has_fallen
from t2s_jax.features.pseudo_labels import PseudoLabeller
from t2s_jax.losses.cross_entropy import class_weight_of, cross_entropy
from t2s_jax.method.method import Method
from t2s_jax.models.layers import TRAIN
from t2s_jax.models.network import Variables
from t2s_jax.models.patch_head import window_weights
from t2s_jax.ops import hardware
from t2s_jax.runtime.progress import Progress, say
from t2s_jax.weights.convert import overlay

CELLS = 512
"""The cells in a batch."""
_RATE = 2e-3
_ROUNDS = (0.5, 0.65, 0.8)
"""The target is labelled anew at these shares of the steps."""
_TARGET_SHARE = 0.5
_STEPS_A_CALL = 25


def fit_head(method: Method, decoder: Variables, cells: Cells, target: PseudoLabeller | None) -> Variables:
    steps = method.config.head_start.steps
    params = {name: decoder["params"][name] for name in ("hidden", "classifier")}
    optimizer = warmed_up_adamw(_RATE, steps, method.config.head_start.weight_decay)
    fixed = jax.device_put(decoder)
    take_steps = hardware.jit(partial(_steps, method, optimizer))
    state = Descent(params, jax.jit(optimizer.init)(params))
    guessed = None
    first_round = None
    rounds = {round(share * steps) for share in _ROUNDS} if target else set()
    starts = sorted({*range(0, steps, _STEPS_A_CALL), *rounds} - {steps})
    spans = list(zip(starts, [*starts[1:], steps], strict=True))
    for start, end in Progress("fitting the head", len(spans), unit="part").track(spans):
        if target and start in rounds:
            guessed, edges = target.labelled(overlay(fixed, {"params": state.params}))
            first_round = first_round or (edges, state)
            if has_fallen(first_round[0], edges):
                say("Self-training made the masks' borders follow the images less, and is undone.")
                state = first_round[1]
                guessed = None
                rounds.clear()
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
    along = window_weights(config.model.upsampling, config.model.overlap)
    in_window = np.outer(along, along) / along.mean() ** 2
    draw = partial(draw_cells, upsampling=config.model.upsampling, window=len(along))

    def loss(params: Any, key: Array) -> Array:
        source_key, target_key, dropout_key = jax.random.split(key, 3)
        features, label = draw(source_key, cells, CELLS - of_target)
        weight = class_weight_of(label, config.source_loss.class_weights)
        if target:
            guessed = draw(target_key, target, of_target)
            features, label = (jnp.concatenate(pair) for pair in zip((features, label), guessed, strict=True))
            weight = jnp.concatenate([weight, jnp.ones(guessed[1].shape)])
        variables = overlay(decoder, {"params": params})
        stages = [features.astype(jnp.float32)]
        decoded: Any = method.model.decoder.apply(
            variables, stages, (), TRAIN, blends=False, rngs={"dropout": dropout_key}
        )
        return cross_entropy(decoded.logits, label, weight * in_window)

    return jax.lax.fori_loop(start, end, partial(take_step, loss, optimizer, config.seed), state)
