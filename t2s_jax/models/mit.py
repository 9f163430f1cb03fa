"""The Mix Transformer of SegFormer (Xie et al. 2021)."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from t2s_jax.models.encoder import Encoder
from t2s_jax.models.layers import (
    Conv,
    DepthwiseConv,
    Linear,
    Mode,
    drop_path_scales,
    gelu,
    layer_norm,
    stacked,
)
from t2s_jax.ops.attention import attention

REDUCTIONS = (8, 4, 2, 1)
# A depthwise conv's fan-out is its nine taps, which Flax calls the fan-in.
_depthwise_init = nn.initializers.variance_scaling(2.0, "fan_in", "normal")


class Attention(nn.Module):
    heads: int
    reduction: int
    fused: bool

    @nn.compact
    def __call__(self, x: Array) -> Array:
        batch = x.shape[0]
        width = x.shape[-1]
        reduced = x
        if self.reduction > 1:
            size = self.reduction
            reduced = Conv(width, size, size, padded=False, use_bias=True, name="sr")(x)
            reduced = layer_norm("norm", x.dtype, 1e-5)(reduced)
        query = Linear(width, name="q")(x)
        key, value = jnp.split(Linear(2 * width, name="kv")(reduced), 2, axis=-1)
        by_head = (batch, -1, self.heads, width // self.heads)
        mixed = attention(query.reshape(by_head), key.reshape(by_head), value.reshape(by_head), self.fused)
        return Linear(width, name="proj")(mixed.reshape(x.shape))


class MixFeedForward(nn.Module):
    @nn.compact
    def __call__(self, x: Array) -> Array:
        hidden = Linear(4 * x.shape[-1], name="fc1")(x)
        hidden = DepthwiseConv(use_bias=True, kernel_init=_depthwise_init, name="dwconv")(hidden)
        return Linear(x.shape[-1], name="fc2")(gelu(hidden))


class Block(nn.Module):
    """The residual stream stays float32, whatever the branches compute in."""

    heads: int
    reduction: int
    fused: bool
    dtype: jnp.dtype

    @nn.compact
    def __call__(self, x: Array, drop_path: Array) -> tuple[Array, None]:
        scale = drop_path[:, :, None, None, None]
        attend = Attention(self.heads, self.reduction, self.fused, name="attn")
        x += scale[0] * attend(layer_norm("norm1", self.dtype)(x))
        x += scale[1] * MixFeedForward(name="mlp")(layer_norm("norm2", self.dtype)(x))
        return x, None


class Stage(nn.Module):
    index: int
    width: int
    heads: int
    remat: bool
    fused: bool

    @nn.compact
    def __call__(self, x: Array, drop_path: Array) -> Array:
        dtype = x.dtype
        size, stride = (7, 4) if self.index == 0 else (3, 2)
        x = Conv(self.width, size, stride, use_bias=True, name="embed")(x)
        x = layer_norm("embed_norm", jnp.dtype("float32"), 1e-5)(x)
        blocks = stacked(Block, len(drop_path), self.remat, self.is_initializing())
        reduction = REDUCTIONS[self.index]
        x, _ = blocks(self.heads, reduction, self.fused, dtype, name="blocks")(x, drop_path)
        return layer_norm("norm", dtype)(x)


class MixTransformer(Encoder):
    depths: tuple[int, ...] = (2, 2, 2, 2)
    widths: tuple[int, ...] = (64, 128, 320, 512)
    heads: tuple[int, ...] = (1, 2, 5, 8)

    @nn.compact
    def __call__(self, image: Array, mode: Mode) -> list[Array]:
        scales = drop_path_scales(self, self.drop_path, sum(self.depths), len(image), mode)
        stages = []
        x = image
        for i, (width, heads) in enumerate(zip(self.widths, self.heads, strict=True)):
            stage = Stage(i, width, heads, self.remat, self.fused_attention, name=f"stage{i + 1}")
            x = stage(x, scales[sum(self.depths[:i]) : sum(self.depths[: i + 1])])
            stages.append(x)
        return stages
