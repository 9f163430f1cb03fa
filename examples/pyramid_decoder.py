"""Another decoder: the sum of the encoder's stages, as in a feature pyramid.

t2s --config examples/pyramid_decoder.py --config.decoders.pyramid.width=48
"""

from typing import Any

import flax.linen as nn
import jax
from ml_collections import ConfigDict

import t2s_jax
from t2s_jax.models.layers import BatchNorm, Conv, MultiScaleConv


class Pyramid(nn.Module):
    classes: int
    width: int

    @nn.compact
    def __call__(self, stages: list[jax.Array], grid: tuple[int, int], mode: Any) -> t2s_jax.Decoded:
        features = nn.relu(BatchNorm(mode)(MultiScaleConv(self.width)(stages, grid)))
        logits = Conv(self.classes, use_bias=True, name="classifier")(features)
        return t2s_jax.Decoded(logits.astype("float32"), features)


def build(config: ConfigDict, encoder: t2s_jax.Encoder) -> tuple[nn.Module, int]:
    return Pyramid(len(config.classes), config.decoders.pyramid.width), 4


t2s_jax.DECODERS["pyramid"] = t2s_jax.DecoderSpec(build, {"width": 32})


def get_config() -> ConfigDict:
    config = t2s_jax.shipped("demo")
    config.model.decoder = "pyramid"
    return config
