"""DINOv2's vision transformer (Oquab et al. 2024), read at four depths."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from t2s_jax.models.encoder import Encoder
from t2s_jax.models.layers import (
    PRODUCT,
    Conv,
    Linear,
    Mode,
    drop_path_scales,
    gelu,
    layer_norm,
    stacked,
    transformer_init,
)
from t2s_jax.ops.attention import MOST_KEYS, attention
from t2s_jax.ops.resize import resize_bilinear

PATCH = 14


class Block(nn.Module):
    heads: int
    fused: bool
    dtype: jnp.dtype

    @nn.compact
    def __call__(self, x: Array, drop_path: Array) -> tuple[Array, None]:
        batch, tokens, width = x.shape
        scale = drop_path[:, :, None, None]
        y = layer_norm("norm1", self.dtype)(x)
        query, key, value = (
            Linear(width, name=name)(y).reshape(batch, tokens, self.heads, -1)
            for name in ("query", "key", "value")
        )
        y = attention(query, key, value, self.fused).reshape(x.shape)
        y = Linear(width, name="proj")(checkpoint_name(y, PRODUCT) if tokens > MOST_KEYS else y)
        x += scale[0] * self.param("layer_scale1", nn.initializers.ones, (width,)) * y
        y = Linear(4 * width, name="fc1")(layer_norm("norm2", self.dtype)(x))
        y = Linear(width, name="fc2")(gelu(y))
        x += scale[1] * self.param("layer_scale2", nn.initializers.ones, (width,)) * y
        return x, None


class Stage(nn.Module):
    heads: int
    fused: bool
    dtype: jnp.dtype
    remat: bool

    @nn.compact
    def __call__(self, x: Array, drop_path: Array) -> Array:
        blocks = stacked(Block, len(drop_path), self.remat, self.is_initializing())
        return blocks(self.heads, self.fused, self.dtype, name="blocks")(x, drop_path)[0]


class DinoV2(Encoder):
    """An image is first resized to the nearest multiple of the patch, so patches tile it."""

    depth: int = 12
    width: int = 384
    heads: int = 6
    native_grid: int = 37
    input_scale: float = 0.0
    """If given, a side is multiplied by it and then cut down to a multiple of the patch."""
    position_offset: float = 0.0
    """DINOv2's own code adds 0.1 to the grid's side when it resizes positions. Hugging Face's does not."""
    masks_tokens: bool = False
    frozen_stages: int = 0

    @property
    def stride(self) -> int:
        return 16

    @property
    def cell(self) -> int:
        return PATCH

    @nn.compact
    def __call__(self, image: Array, mode: Mode, kept: Array | None = None) -> list[Array]:
        """Where `kept` [B, rows, columns] is false, the mask token takes a patch's place."""
        rows, columns = map(self.tokens_along, image.shape[1:3])
        x = self._tokens(resize_bilinear(image, (rows * PATCH, columns * PATCH)), kept)
        scales = drop_path_scales(self, self.drop_path, self.depth, len(image), mode)
        norm = layer_norm("norm", image.dtype)
        settings = (self.heads, self.fused_attention, image.dtype, self.remat)
        stages = []
        for i, stage_scales in enumerate(jnp.split(scales, 4), 1):
            x = Stage(*settings, name=f"stage{i}")(x, stage_scales)
            x = jax.lax.stop_gradient(x) if i <= self.frozen_stages else x
            stages.append(norm(x[:, 1:]).reshape(-1, rows, columns, self.width))
        return stages

    def tokens_along(self, side: int) -> int:
        return max(
            int(self.input_scale * side / PATCH + 1e-9) if self.input_scale else round(side / PATCH), 1
        )

    def _tokens(self, image: Array, kept: Array | None) -> Array:
        """The class token, then the patches, each with its position added."""
        patches = Conv(self.width, PATCH, PATCH, padded=False, use_bias=True, name="embed")(image)
        batch, rows, columns, width = patches.shape
        init = transformer_init
        side = self.native_grid
        if self.masks_tokens:
            mask_token = self.param("mask_token", nn.initializers.zeros, (1, width))
            patches = patches if kept is None else jnp.where(kept[..., None], patches, mask_token)
        offset = 0 if rows == columns == side else self.position_offset
        class_token = self.param("class_token", init, (1, 1, width))
        positions = self.param("positions", init, (1, 1 + side**2, width))
        grid = positions[0, 1:].reshape(side, side, width)
        grid = jnp.einsum("yh,hwc->ywc", _bicubic_matrix(side, rows, offset), grid)
        grid = jnp.einsum("xw,ywc->yxc", _bicubic_matrix(side, columns, offset), grid)
        class_token = jnp.broadcast_to(class_token + positions[:, :1], (batch, 1, width))
        return jnp.concatenate([class_token, (patches + grid).reshape(batch, -1, width)], axis=1)


def _bicubic_matrix(old: int, new: int, offset: float = 0, a: float = -0.75) -> np.ndarray:
    """PyTorch's bicubic resizing: Keys' kernel with its a, and edges repeated."""
    position = (np.arange(new) + 0.5) * old / (new + offset) - 0.5
    matrix = np.zeros((new, old))
    for shift in (-1, 0, 1, 2):
        tap = np.floor(position).astype(int) + shift
        d = np.abs(position - tap)
        weight = np.where(d <= 1, ((a + 2) * d - a - 3) * d * d + 1, a * (((d - 5) * d + 8) * d - 4))
        matrix[np.arange(new), tap.clip(0, old - 1)] += weight
    return matrix.astype(np.float32)


def blocks_above(path: tuple[str, ...], leaf: Array, encoder: dict[str, Any]) -> np.ndarray:
    """How many blocks lie above the parameter at `path`, shaped to multiply it. For layer-wise rates."""
    per_stage = len(jax.tree.leaves(encoder["stage1"])[0])
    if "blocks" not in path:
        return np.array(0 if path[1] == "norm" else 4 * per_stage, np.float32)
    stages_above = 4 - int(path[1].removeprefix("stage"))
    above = stages_above * per_stage + np.arange(per_stage, dtype=np.float32)[::-1]
    return above.reshape(-1, *[1] * (leaf.ndim - 1))
