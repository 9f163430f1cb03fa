"""Layers that behave as PyTorch's do. Each computes in the dtype of its input."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.ops.conv import conv
from t2s_jax.ops.depthwise import depthwise_conv
from t2s_jax.ops.norm import batch_norm, normalise
from t2s_jax.ops.resize import resize_bilinear

Initializer = Callable[..., Array]
he_fan_out = nn.initializers.variance_scaling(2.0, "fan_out", "normal")
classifier_init = nn.initializers.normal(0.01)


@dataclass(frozen=True)
class Mode:
    batch_statistics: bool
    dropout: bool


TRAIN = Mode(batch_statistics=True, dropout=True)
TEACH = Mode(batch_statistics=True, dropout=False)
INFER = Mode(batch_statistics=False, dropout=False)


class Conv(nn.Module):
    features: int
    size: int = 1
    stride: int = 1
    dilation: int = 1
    padded: bool = True
    use_bias: bool = False
    kernel_init: Initializer = he_fan_out

    @nn.compact
    def __call__(self, x: Array) -> Array:
        shape = (self.size, self.size, x.shape[-1], self.features)
        kernel = self.param("kernel", self.kernel_init, shape).astype(x.dtype)
        padding = self.dilation * (self.size // 2) if self.padded else 0
        return _add_bias(self, conv(x, kernel, self.stride, padding, self.dilation))


class DepthwiseConv(nn.Module):
    dilation: int = 1
    use_bias: bool = False
    kernel_init: Initializer = he_fan_out

    @nn.compact
    def __call__(self, x: Array) -> Array:
        kernel = self.param("kernel", self.kernel_init, (3, 3, 1, x.shape[-1]))
        return _add_bias(self, depthwise_conv(x, kernel.astype(x.dtype), self.dilation))


def _add_bias(layer: Conv | DepthwiseConv, x: Array) -> Array:
    if not layer.use_bias:
        return x
    return x + layer.param("bias", nn.initializers.zeros, x.shape[-1:]).astype(x.dtype)


class MultiScaleConv(nn.Module):
    """A 1x1 conv of maps that are resized to `grid` and concatenated.

    The conv commutes with resizing, so it runs on the small maps and the wide one never exists.
    """

    features: int

    @nn.compact
    def __call__(self, maps: Sequence[Array], grid: tuple[int, ...]) -> Array:
        widths = [x.shape[-1] for x in maps]
        kernel = self.param("kernel", he_fan_out, (1, 1, sum(widths), self.features))
        slices = lax.split(kernel[0, 0].astype(maps[0].dtype), widths)
        parts = [resize_bilinear(x @ part, grid) for x, part in zip(maps, slices, strict=True)]
        return sum(parts[1:], parts[0])


class BatchNorm(nn.Module):
    """Unlike Flax's, its running variance is the unbiased one."""

    mode: Mode
    scale_init: Initializer = nn.initializers.ones
    momentum: float = 0.1

    @nn.compact
    def __call__(self, x: Array) -> Array:
        shape = x.shape[-1:]
        scale = self.param("scale", self.scale_init, shape)
        bias = self.param("bias", nn.initializers.zeros, shape)
        running_mean = self.variable("batch_stats", "mean", jnp.zeros, shape)
        running_variance = self.variable("batch_stats", "var", jnp.ones, shape)
        if not self.mode.batch_statistics:
            return normalise(x, running_mean.value, running_variance.value, scale, bias)
        y, mean, variance = batch_norm(x, scale, bias)
        if self.is_mutable_collection("batch_stats") and not self.is_initializing():
            count = x.size // x.shape[-1]
            unbiased = variance * (count / max(count - 1, 1))
            running_mean.value += self.momentum * (mean - running_mean.value)
            running_variance.value += self.momentum * (unbiased - running_variance.value)
        return y


def layer_norm(name: str, dtype: jnp.dtype, epsilon: float = 1e-6) -> nn.LayerNorm:
    """`name` must contain "norm", by which the optimiser spares it weight decay."""
    return nn.LayerNorm(epsilon, dtype, use_fast_variance=False, name=name)


def linear(name: str, features: int, dtype: jnp.dtype) -> nn.Dense:
    init = nn.initializers.truncated_normal(0.02)
    return nn.Dense(features, dtype=dtype, kernel_init=init, name=name)


def gelu(x: Array) -> Array:
    """The exact GELU. Its gradient recomputes the error function rather than keep it."""

    @jax.checkpoint
    def exact(x: Array) -> Array:
        wide = x.astype(jnp.float32)
        return (0.5 * wide * (1 + lax.erf(wide * 0.5**0.5))).astype(x.dtype)

    return exact(x)


def drop_path_scales(module: nn.Module, rate: float, depth: int, batch: int, mode: Mode) -> Array:
    """[depth, 2, batch]: what multiplies each block's two branches. The rate rises to `rate`."""
    if not mode.dropout or rate == 0:
        return jnp.ones((depth, 2, batch))
    keep = 1 - jnp.linspace(0, rate, depth)[:, None, None]
    return jax.random.bernoulli(module.make_rng("dropout"), keep, (depth, 2, batch)) / keep


def stacked(block: type[nn.Module], depth: int, remat: bool) -> Any:
    """`depth` blocks in a loop, so that one is compiled. Their variables gain a leading axis.

    Name the result "blocks": weight files and the optimiser know stacked variables by it.
    """
    return nn.scan(
        nn.remat(block, prevent_cse=False) if remat else block,
        variable_axes={"params": 0, "batch_stats": 0},
        split_rngs={"params": True},
        length=depth,
    )
