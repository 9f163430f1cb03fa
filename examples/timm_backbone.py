"""ConvNeXt V1, with timm's weights. `atto` and the other small ones have convs in their MLPs, as here.

t2s --config examples/timm_backbone.py --config.model.pretrained=timm/convnext_atto.d2_in1k
"""

import re
from typing import Any

import flax.linen as nn
import jax
from ml_collections import ConfigDict

import t2s_jax


class Block(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        width = x.shape[-1]
        y = nn.Conv(width, (7, 7), feature_group_count=width, name="conv_dw")(x)
        y = nn.Conv(4 * width, (1, 1), name="mlp.fc1")(nn.LayerNorm(name="norm")(y))
        y = nn.Conv(width, (1, 1), name="mlp.fc2")(nn.gelu(y, approximate=False))
        return x + (self.param("gamma", nn.initializers.constant(1e-6), (width,)) * y).astype(x.dtype)


class ConvNeXt(t2s_jax.Encoder):
    depths: tuple[int, ...] = (2, 2, 6, 2)
    width: int = 40

    @property
    def normalisation(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        return (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)  # as the weights' config.json has them

    @nn.compact
    def __call__(self, image: jax.Array, mode: Any) -> list[jax.Array]:
        x = nn.LayerNorm(name="stem_norm")(nn.Conv(self.width, (4, 4), 4, "VALID", name="stem.0")(image))
        stages = []
        for i, depth in enumerate(self.depths):
            if i:
                x = nn.LayerNorm(name=f"stages.{i}.norm")(x)
                x = nn.Conv(self.width << i, (2, 2), 2, "VALID", name=f"stages.{i}.downsample.1")(x)
            for j in range(depth):
                x = Block(name=f"stages.{i}.blocks.{j}")(x)
            stages.append(x.astype(image.dtype))
        return stages


def rename(name: str) -> str:
    """The optimiser spares weight decay only to layers with "norm" in their names."""
    return re.sub(r"^stem\.1", "stem_norm", name).replace("downsample.0", "norm")


t2s_jax.ENCODERS["convnext_atto"] = t2s_jax.EncoderSpec("convnext", "none", ConvNeXt, rename=rename)


def get_config() -> ConfigDict:
    config = t2s_jax.shipped("demo")
    config.model.encoder = "convnext_atto"
    return config
