"""A domain discriminator on the predictions, which the student learns to fool through a reversed gradient.

t2s --config examples/discriminator.py --config.losses.domain.reversal=0.5
"""

from typing import Any

import flax.linen as nn
import jax
import optax
from ml_collections import ConfigDict

import t2s_jax

DISCRIMINATOR = nn.Sequential([nn.Conv(16, (4, 4), 4), nn.leaky_relu, nn.Conv(1, (3, 3))])


def first_params(key: jax.Array, config: ConfigDict) -> Any:
    return DISCRIMINATOR.init(key, jax.numpy.zeros((1, 16, 16, len(config.classes))))["params"]


def domain_loss(key: jax.Array, inputs: t2s_jax.LossInputs) -> jax.Array:
    """Pixels of which the teacher is unsure count less."""
    seen = jax.nn.softmax(inputs.logits) * inputs.confidence[..., None]
    reversal = inputs.settings.reversal
    seen = (1 + reversal) * jax.lax.stop_gradient(seen) - reversal * seen
    guesses = DISCRIMINATOR.apply({"params": inputs.params}, seen)
    return optax.sigmoid_binary_cross_entropy(guesses, inputs.is_target[:, None, None, None]).mean()


t2s_jax.LOSSES["domain"] = t2s_jax.LossSpec(domain_loss, "both", {"reversal": 0.1}, first_params)


def get_config() -> ConfigDict:
    config = t2s_jax.shipped("demo")
    config.losses.domain.weight = 0.1
    return config
