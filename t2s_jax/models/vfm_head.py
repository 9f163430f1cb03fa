"""VFM-UDA's decoder (Englert et al. 2024): the last stage, enlarged twice by transposed convs."""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from t2s_jax.models.decoders import Decoded, Grid
from t2s_jax.models.layers import Conv, Mode, gelu, layer_norm
from t2s_jax.ops.matmul import matmul
from t2s_jax.ops.resize import depth_to_space

# PyTorch's default. It counts a transposed conv's outputs as its fan-in, as this layout does.
_conv_init = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


class Upscale(nn.Module):
    """A 2x2 transposed conv of stride 2: each cell gives four, by one product."""

    features: int

    @nn.compact
    def __call__(self, x: Array) -> Array:
        width = x.shape[-1]
        kernel = self.param("kernel", _conv_init, (2, 2, self.features, width))
        return depth_to_space(matmul(x, kernel.reshape(-1, width).T), 2)


class VfmHead(nn.Module):
    classes: int

    @nn.compact
    def __call__(self, stages: Sequence[Array], grid: Grid, mode: Mode) -> Decoded:
        x = stages[-1]
        half = x.shape[-1] // 2
        quarter = x.shape[-1] // 4
        x = gelu(layer_norm("norm1", x.dtype)(Upscale(half, name="upscale1")(x)))
        x = layer_norm("norm2", x.dtype)(Upscale(quarter, name="upscale2")(x))
        x = layer_norm("norm3", x.dtype)(Conv(quarter, 3, kernel_init=_conv_init, name="smooth")(x))
        classify = Conv(self.classes, kernel_init=nn.initializers.normal(0.1), name="classifier")
        return Decoded(classify(x).astype(jnp.float32), x)
