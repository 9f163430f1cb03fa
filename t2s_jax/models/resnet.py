"""ResNets (He et al. 2016), with dilated last stages and the plain or the V1c stem."""

import flax.linen as nn
from jax import Array

from t2s_jax.models.encoder import Encoder
from t2s_jax.models.layers import BatchNorm, Conv, Mode, recomputed, stacked
from t2s_jax.ops.pool import max_pool

DILATIONS = {32: (1, 1, 1, 1), 16: (1, 1, 1, 2), 8: (1, 1, 2, 4)}


class Block(nn.Module):
    width: int
    bottleneck: bool
    mode: Mode
    stride: int
    dilation: int
    first_dilation: int

    @nn.compact
    def __call__(self, x: Array, _: None = None) -> tuple[Array, None]:
        strided = (self.width, 3, self.stride, self.first_dilation)
        if self.bottleneck:
            convs = [(self.width, 1, 1, 1), strided, (4 * self.width, 1, 1, 1)]
        else:
            convs = [strided, (self.width, 3, 1, self.dilation)]
        y = x
        for i, (features, size, stride, dilation) in enumerate(convs, 1):
            last = i == len(convs)
            y = Conv(features, size, stride, dilation, name=f"conv{i}")(y)
            scale_init = nn.initializers.zeros if last else nn.initializers.ones
            y = BatchNorm(self.mode, scale_init, name=f"bn{i}")(y)
            y = y if last else nn.relu(y)
        if self.stride > 1 or x.shape[-1] != y.shape[-1]:
            x = Conv(y.shape[-1], 1, self.stride, name="shortcut")(x)
            x = BatchNorm(self.mode, name="shortcut_bn")(x)
        return nn.relu(x + y), None


class Stage(nn.Module):
    depth: int
    width: int
    bottleneck: bool
    stride: int
    dilation: int
    remat: bool

    @nn.compact
    def __call__(self, x: Array, mode: Mode) -> Array:
        common = (self.width, self.bottleneck, mode)
        first = recomputed(Block, self.remat)
        halved = max(self.dilation // 2, 1)
        x, _ = first(*common, self.stride, self.dilation, halved, name="first")(x)
        if self.depth > 1:
            rest = stacked(Block, self.depth - 1, self.remat, self.is_initializing())
            x, _ = rest(*common, 1, self.dilation, self.dilation, name="blocks")(x, None)
        return x


class ResNet(Encoder):
    depths: tuple[int, ...] = (3, 4, 6, 3)
    bottleneck: bool = True
    deep_stem: bool = False
    width: int = 64

    @property
    def stride(self) -> int:
        return self.output_stride

    @nn.compact
    def __call__(self, image: Array, mode: Mode) -> list[Array]:
        x = self._stem(image, mode)
        stages = []
        for i, dilation in enumerate(DILATIONS[self.output_stride]):
            stride = 2 if i > 0 and dilation == 1 else 1
            shape = (self.depths[i], self.width << i, self.bottleneck, stride, dilation)
            x = Stage(*shape, self.remat, name=f"stage{i + 1}")(x, mode)
            stages.append(x)
        return stages

    def _stem(self, x: Array, mode: Mode) -> Array:
        if self.deep_stem:
            convs = [(self.width // 2, 3, 2), (self.width // 2, 3, 1), (self.width, 3, 1)]
        else:
            convs = [(self.width, 7, 2)]
        prefix = "stem_" if self.deep_stem else ""
        for i, (features, size, stride) in enumerate(convs, 1):
            x = Conv(features, size, stride, name=f"{prefix}conv{i}")(x)
            x = nn.relu(BatchNorm(mode, name=f"{prefix}bn{i}")(x))
        return max_pool(x)
