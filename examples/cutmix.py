"""CutMix in place of ClassMix: a square of the source crop is pasted onto the target crop.

t2s --config examples/cutmix.py --config.mixes.cutmix.area=0.3
"""

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

import t2s_jax


def cutmix(key: jax.Array, inputs: t2s_jax.MixInputs) -> jax.Array:
    count, crop, _ = inputs.source_label.shape
    side = round(crop * inputs.settings.area**0.5)
    starts = jax.random.randint(key, (2, count, 1), 0, crop - side + 1)
    rows, columns = (jnp.arange(crop) >= starts) & (jnp.arange(crop) < starts + side)
    return rows[:, :, None] & columns[:, None, :]


t2s_jax.MIXES["cutmix"] = t2s_jax.MixSpec(cutmix, {"area": 0.5})


def get_config() -> ConfigDict:
    config = t2s_jax.shipped("demo")
    config.self_training.mix_by = "cutmix"
    return config
