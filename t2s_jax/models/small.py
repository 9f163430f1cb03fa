"""The small network that `distill` teaches: three stages of ResNet-18, under a light decoder."""

from collections.abc import Sequence
from functools import partial

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.models.decoders import Decoded, Grid
from t2s_jax.models.encoder import Encoder
from t2s_jax.models.layers import TRAIN, BatchNorm, Conv, Mode, classifier_init
from t2s_jax.models.resnet import Stage
from t2s_jax.ops.pool import max_pool
from t2s_jax.ops.resize import depth_to_space, resize_bilinear, resize_forward_only

_DECODER_WIDTHS = (16, 32, 64)
STRIDE = 16


def tenths_of(input_scale: float) -> int:
    """The share to which it reduces its input. DINOv2 needs enlarged images, and a conv net does not."""
    return max(round(10 * input_scale), 1) if input_scale else 7


class SmallEncoder(Encoder):
    """Its maps are the stem's and the three stages'."""

    width: int = 64
    input_scale: float = 0.0
    training_scale: float = 0.0
    frozen_stages: int = 0

    @property
    def stride(self) -> int:
        return round(STRIDE * 10 / tenths_of(self.input_scale))

    @nn.compact
    def __call__(self, image: Array, mode: Mode) -> list[Array]:
        tenths = tenths_of(self.training_scale if self.training_scale and mode == TRAIN else self.input_scale)
        # In whole cells. Otherwise the decoder would stretch the coarse maps against the fine ones.
        cells = ((side * tenths + 5 * STRIDE) // (10 * STRIDE) for side in image.shape[1:3])
        image = resize_forward_only(image, tuple(STRIDE * max(count, 1) for count in cells))
        stem = nn.relu(BatchNorm(mode, name="bn1")(Conv(self.width, 7, 2, name="conv1")(image)))
        maps = [lax.stop_gradient(stem) if self.frozen_stages else stem]
        x = max_pool(stem)
        for i in range(3):
            x = Stage(2, self.width << i, False, 2 if i else 1, 1, self.remat, name=f"stage{i + 1}")(x, mode)
            x = lax.stop_gradient(x) if i < self.frozen_stages else x
            maps.append(x)
        return maps


def without_last_stage(name: str) -> str | None:
    return None if name.startswith("layer4.") else name


class LightDecoder(nn.Module):
    """From the coarsest map down, it adds each finer one.

    The two coarsest add logits of their own. Through the narrow layers, rare classes are learnt too slowly.
    The finest adds 2 x 2 logits at each place, which keeps thin objects in a reduced input.
    """

    classes: int

    @nn.compact
    def __call__(self, stages: Sequence[Array], grid: Grid, mode: Mode) -> Decoded:
        x = stages[-1]
        shortcut = partial(Conv, self.classes, kernel_init=nn.initializers.zeros)
        coarse_logits = resize_bilinear(shortcut(name="classifier3")(x), stages[-2].shape[1:3])
        for i in reversed(range(len(stages) - 1)):
            width = _DECODER_WIDTHS[i]
            coarse = resize_bilinear(Conv(width, name=f"coarse{i}")(x), stages[i].shape[1:3])
            x = nn.relu(BatchNorm(mode, name=f"sum_bn{i}")(coarse + Conv(width, name=f"fine{i}")(stages[i])))
            x = nn.relu(BatchNorm(mode, name=f"mix_bn{i}")(Conv(width, 3, name=f"mix{i}")(x)))
            if i == len(stages) - 2:
                coarse_logits += shortcut(name="classifier2")(x)
        classify = Conv(self.classes, use_bias=True, kernel_init=classifier_init, name="classifier")
        logits = classify(x) + resize_bilinear(coarse_logits, x.shape[1:3])
        detail = Conv(4 * self.classes, kernel_init=nn.initializers.zeros, name="classifier0")(x)
        detail = depth_to_space(detail, 2)
        logits = resize_bilinear(logits, detail.shape[1:3]) + detail
        return Decoded(logits.astype(jnp.float32), x)
