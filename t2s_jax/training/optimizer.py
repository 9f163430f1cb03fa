"""AdamW with a rate for each group of parameters, and the teacher's moving average."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.traverse_util import path_aware_map
from jax import Array
from ml_collections import ConfigDict

Params = dict[str, Any]


def learning_rate(config: ConfigDict, step: Array) -> Array:
    """The encoder's: linear decay to 0, times a linear warm-up."""
    settings = config.optimizer
    still_cold = jnp.maximum(settings.warmup_steps - step, 0) / max(settings.warmup_steps, 1)
    warmth = 1 - still_cold + still_cold * settings.warmup_ratio
    return settings.learning_rate * (config.steps - step) / config.steps * warmth


def rate_multipliers(config: ConfigDict, params: Params) -> Any:
    def multiplier(path: tuple[Any, ...], leaf: Array) -> Any:
        if path[0] != "encoder":
            return config.optimizer.head_multiplier
        if config.model.freeze_encoder:
            return 0.0
        decay = config.optimizer.layer_decay
        return 1.0 if decay == 1 else decay ** _blocks_above(path, leaf, params["encoder"])

    return path_aware_map(multiplier, params)


def _blocks_above(path: tuple[str, ...], leaf: Array, encoder: Params) -> np.ndarray:
    """In a transformer of four equal stages, between its embeddings and a last norm."""
    per_stage = len(jax.tree.leaves(encoder["stage1"])[0])
    if "blocks" not in path:
        return np.array(0 if path[1] == "norm" else 4 * per_stage, np.float32)
    stages_above = 4 - int(path[1].removeprefix("stage"))
    above = stages_above * per_stage + np.arange(per_stage, dtype=np.float32)[::-1]
    return above.reshape(-1, *[1] * (leaf.ndim - 1))


def adamw_update(
    config: ConfigDict, step: Array, params: Params, grads: Params, moments: optax.ScaleByAdamState
) -> tuple[Any, Any]:
    """The new parameters and moments."""
    decays = path_aware_map(lambda path, _: "norm" not in str(path[-2]), params)
    directions, new_moments = optax.scale_by_adam(0.9, 0.999, 1e-8).update(grads, moments)
    rate = learning_rate(config, step)

    def move(param: Array, direction: Array, multiplier: Any, decay: bool) -> Array:
        return param - rate * multiplier * (direction + config.optimizer.weight_decay * decay * param)

    return jax.tree.map(move, params, directions, rate_multipliers(config, params), decays), new_moments


def follow_student(teacher: Params, student: Params, step: Array, momentum: float) -> Any:
    """a·teacher + (1 - a)·student, with a = min(1 - 1/(step + 1), momentum)."""
    return optax.incremental_update(student, teacher, jnp.maximum(1 / (step + 1), 1 - momentum))
