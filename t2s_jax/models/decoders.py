"""The heads on an encoder's stages: DAFormer's, DeepLab-V2's, HRDA's attention, the projector."""

from collections.abc import Sequence
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from t2s_jax.models.layers import (
    BatchNorm,
    Conv,
    DepthwiseConv,
    Dropout,
    Linear,
    Mode,
    MultiScaleConv,
    classifier_init,
    recomputed,
)
from t2s_jax.ops.order import in_turn, one_at_a_time
from t2s_jax.ops.resize import resize_bilinear

Grid = tuple[int, ...]
_pytorch_linear_init = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


class Decoded(NamedTuple):
    """What a decoder gives.

    Args:
        logits: float32 [B, h, w, classes].
        features: the classifier's input.

    Example:
        >>> t2s_jax.Decoded(jnp.zeros((1, 8, 8, 19)), jnp.zeros((1, 8, 8, 64))).logits.shape[-1]
        19
    """

    logits: Array
    features: Array


def _bn_relu(x: Array, mode: Mode, name: str) -> Array:
    return nn.relu(BatchNorm(mode, name=name)(x))


class SeparableBranch(nn.Module):
    width: int
    dilation: int
    mode: Mode

    @nn.compact
    def __call__(self, x: Array) -> Array:
        x = _bn_relu(DepthwiseConv(self.dilation, name="depthwise")(x), self.mode, "depthwise_bn")
        return _bn_relu(Conv(self.width, name="pointwise")(x), self.mode, "pointwise_bn")


class DAFormer(nn.Module):
    """Hoyer et al. 2022. Without `dilations` it is the lighter head of HRDA's attention."""

    classes: int
    width: int = 256
    dropout: float = 0.1
    dilations: tuple[int, ...] = (6, 12, 18)
    remat: bool = False

    @nn.compact
    def __call__(self, stages: Sequence[Array], grid: Grid, mode: Mode) -> Decoded:
        embedded = [
            Linear(self.width, _pytorch_linear_init, name=f"embed{i}")(x) for i, x in enumerate(stages)
        ]
        x = _bn_relu(MultiScaleConv(self.width, name="fuse")(embedded, grid), mode, "fuse_bn")
        if self.dilations:
            x, embedded = in_turn(x, embedded)
            wide = jnp.concatenate([resize_bilinear(each, grid) for each in embedded], axis=-1)
            branch = recomputed(SeparableBranch, self.remat)
            branches = [
                branch(self.width, dilation, mode, name=f"branch{i}")
                for i, dilation in enumerate(self.dilations, 1)
            ]
            x = jnp.concatenate([x, *one_at_a_time(branches, wide)], axis=-1)
            x = Conv(self.width, 3, name="bottleneck")(x)
            x = _bn_relu(x, mode, "bottleneck_bn")
        dropped = Dropout(self.dropout)(x, mode)
        classify = Conv(self.classes, use_bias=True, kernel_init=classifier_init, name="classifier")
        return Decoded(classify(dropped).astype(jnp.float32), x)


class DeepLabV2(nn.Module):
    """Chen et al. 2018: a sum of dilated 3x3 convs on the last stage."""

    classes: int
    dilations: tuple[int, ...] = (6, 12, 18, 24)

    @nn.compact
    def __call__(self, stages: Sequence[Array], grid: Grid, mode: Mode) -> Decoded:
        logits = jnp.zeros(())
        for i, dilation in enumerate(self.dilations):
            logits += Conv(
                self.classes, 3, dilation=dilation, use_bias=True, kernel_init=classifier_init,
                name=f"classifier{i}",
            )(stages[-1])  # fmt: skip
        return Decoded(resize_bilinear(logits.astype(jnp.float32), grid), stages[-1])


class Projector(nn.Module):
    """Two blocks of 1x1 conv, BatchNorm and ReLU: the space in which the pull loss works."""

    width: int = 256

    @nn.compact
    def __call__(self, stages: Sequence[Array], grid: Grid, mode: Mode) -> Array:
        x = _bn_relu(MultiScaleConv(self.width, name="conv1")(stages, grid), mode, "bn1")
        return _bn_relu(Conv(self.width, name="conv2")(x), mode, "bn2")
