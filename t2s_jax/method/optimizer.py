"""AdamW, with a rate for each group of parameters. Muon can take over the decoder's kernels."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax.traverse_util import flatten_dict, path_aware_map, unflatten_dict
from jax import Array
from ml_collections import ConfigDict

from t2s_jax.models.encoders import ENCODERS

Params = dict[str, Any]
_MOMENTUM = 0.9


def learning_rate(config: ConfigDict, step: Array) -> Array:
    """The encoder's: linear decay to 0, times a linear warm-up."""
    # Two `optax.linear_schedule`s round otherwise, so stored runs would not resume bit for bit.
    settings = config.optimizer
    warmup_left = jnp.maximum(settings.warmup_steps - step, 0) / max(settings.warmup_steps, 1)
    warmup = 1 - warmup_left + warmup_left * settings.warmup_ratio
    return settings.learning_rate * (config.steps - step) / config.steps * warmup


def rate_multipliers(config: ConfigDict, params: Params) -> Any:
    def multiplier(path: tuple[Any, ...], leaf: Array) -> Any:
        if path[0] != "encoder":
            return config.optimizer.head_multiplier
        if config.model.freeze_encoder:
            return 0.0
        decay = config.optimizer.layer_decay
        blocks_above = ENCODERS[config.model.encoder].blocks_above
        frozen = config.model.frozen_stages
        if blocks_above is None or (decay == 1 and not frozen):
            return 1.0
        above = blocks_above(path, leaf, params["encoder"])
        depth = blocks_above(("encoder", "embed"), leaf, params["encoder"])
        return decay**above * (not frozen or above < depth * (1 - frozen / 4))

    return path_aware_map(multiplier, params)


def adamw_update(
    config: ConfigDict, step: Array, params: Params, grads: Params, moments: optax.ScaleByAdamState
) -> tuple[Any, Any]:
    """The new parameters and moments."""
    decays = path_aware_map(
        lambda path, _: config.optimizer.decay_norms or "norm" not in str(path[-2]), params
    )
    directions, new_moments = optax.scale_by_adam(_MOMENTUM, 0.999, 1e-8).update(grads, moments)
    decay = optax.add_decayed_weights(config.optimizer.weight_decay, decays)
    directions, _ = decay.update(directions, decay.init(params), params)
    rate = learning_rate(config, step)
    multipliers = rate_multipliers(config, params)
    updates = jax.tree.map(lambda each, multiplier: -(rate * multiplier * each), directions, multipliers)
    if share := config.optimizer.muon_step:
        share *= rate / config.optimizer.learning_rate
        updates = unflatten_dict(flatten_dict(updates) | _muon_updates(params, grads, moments, share))
    return optax.apply_updates(params, updates), new_moments


def _muon_updates(
    params: Params, grads: Params, moments: optax.ScaleByAdamState, share: Array
) -> dict[tuple[str, ...], Array]:
    """By path. Its momentum is Adam's first moment, so it adds no state."""
    kernels = {
        path: kernel
        for path, kernel in flatten_dict(params).items()
        if path[0] == "decoder" and path[-1] == "kernel" and not path[-2].startswith("classifier")
    }

    def of_kernels(tree: Any) -> dict[tuple[str, ...], Array]:
        return {path: leaf for path, leaf in flatten_dict(tree).items() if path in kernels}

    axes = dict.fromkeys(kernels, optax.contrib.MuonDimensionNumbers((0, 1, 2), 3))
    muon = optax.contrib.scale_by_muon(beta=_MOMENTUM, weight_dimension_numbers=axes)
    state = muon.init(kernels)._replace(count=moments.count, mu=of_kernels(moments.mu))
    directions, _ = muon.update(of_kernels(grads), state)
    return {
        path: -share * jnp.linalg.norm(kernels[path]) * each / optax.safe_norm(each, 1e-12)
        for path, each in directions.items()
    }
