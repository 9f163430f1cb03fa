"""A small decoder that classifies each cell alone, so that it can be fitted on cached features."""

from collections.abc import Sequence
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from t2s_jax.arithmetic import ceil_div
from t2s_jax.models.decoders import Decoded, Grid
from t2s_jax.models.layers import INFER, BatchNorm, Conv, Linear, Mode, classifier_init, gelu
from t2s_jax.ops import shards
from t2s_jax.ops.guided import guided_filter
from t2s_jax.ops.resize import depth_to_space, resize_bilinear

CONTRAST_WINDOW = 15
DETAIL_DILATIONS = (2, 4, 1)
SMOOTHED_SHARES = (0.75, 0.5, 0.25, 0.0)
"""How far logits may go towards their smoothed values. A part stays, for what colour cannot tell."""


def local_mean(x: Array, window: int) -> Array:
    """Of maps [B, H, W, C], over a square whose side is odd."""
    for axis in (1, 2):
        places = np.arange(x.shape[axis])
        near = (np.abs(places - places[:, None]) <= window // 2).astype(np.float32)
        x = jnp.moveaxis(jnp.tensordot(near / near.sum(1, keepdims=True), x, (1, axis)), 0, axis)
    return x


def local_contrast(image: Array) -> Array:
    """Images [B, H, W, 3] in 0-255, less their local mean and over their local spread.

    Little of a camera's colour or brightness is left in it.
    """
    centred = image - 128.0  # so that products in bfloat16 lose less
    centred -= local_mean(centred, CONTRAST_WINDOW)
    return centred / (
        jnp.sqrt(local_mean(jnp.square(centred).mean(-1, keepdims=True), CONTRAST_WINDOW)) + 2.5
    )


def _dropped(key: Array, x: Array, rate: float) -> Array:
    """Dropout from a random byte a value. Flax's draws four, which is most of a head start's step."""
    below = min(round(256 * rate), 255)
    words = shards.own_draws(partial(jax.random.bits, key), (*x.shape[:-1], ceil_div(x.shape[-1], 4)))
    drawn = jnp.concatenate([words >> shift & 255 for shift in (0, 8, 16, 24)], axis=-1)[..., : x.shape[-1]]
    return jnp.where(drawn >= below, x * (256 / (256 - below)), 0)


def window_weights(upsampling: int, overlap: bool) -> np.ndarray:
    """Of a cell's logits along one axis. With `overlap` they fade out towards its neighbours' middles."""
    if not overlap:
        return np.ones(upsampling, np.float32)
    count = 2 * upsampling - upsampling % 2
    return (1 - np.abs(np.arange(count) - (count - 1) / 2) / upsampling).astype(np.float32)


def _blended(windows: Array, upsampling: int) -> Array:
    """Adds up overlapping windows, which lie side by side in [B, H, W, C]."""
    along = window_weights(upsampling, overlap=True)
    for axis in (1, 2):
        cell, within = np.divmod(np.arange(windows.shape[axis]), len(along))
        places = cell * upsampling + within - (len(along) - upsampling) // 2
        matrix = (places == np.arange((cell[-1] + 1) * upsampling)[:, None]) * along[within]
        matrix /= matrix.sum(1, keepdims=True)
        windows = jnp.moveaxis(jnp.tensordot(matrix, windows, (1, axis)), 0, axis)
    return windows


class DetailBranch(nn.Module):
    """Corrects coarse logits at the image's size, where edges and thin objects are."""

    width: int

    @nn.compact
    def __call__(self, logits: Array, contrast: Array) -> Array:
        size = contrast.shape[1:3]
        he = nn.initializers.he_normal()
        belief = Conv(self.width, kernel_init=he, name="belief")(nn.softmax(logits).astype(contrast.dtype))
        x = Conv(self.width, 3, use_bias=True, kernel_init=he, name="edges")(contrast)
        x = nn.relu(x + resize_bilinear(belief, size))
        for i, dilation in enumerate(DETAIL_DILATIONS):
            conv = Conv(self.width, 3, dilation=dilation, use_bias=True, kernel_init=he, name=f"conv{i}")
            x += nn.relu(conv(x)) / 2
        correct = Conv(logits.shape[-1], use_bias=True, kernel_init=nn.initializers.zeros, name="correction")
        return resize_bilinear(logits, size) + correct(x)


class PatchHead(nn.Module):
    """Two linear layers turn each cell of the last stage's grid into `upsampling`² pixels of logits."""

    classes: int
    width: int = 192
    dropout: float = 0.2
    upsampling: int = 4
    detail_width: int = 0
    overlap: bool = False
    smoothing: int = 0

    reads_image = True

    @nn.compact
    def __call__(
        self, stages: Sequence[Array], grid: Grid, mode: Mode, image: Array | None = None, blends: bool = True
    ) -> Decoded:
        """Without `image`, only the head acts. Unless it `blends`, overlapping windows lie side by side."""
        rows, columns = stages[-1].shape[1:3]
        x = jnp.concatenate([resize_bilinear(stage, (rows, columns)) for stage in stages], axis=-1)
        x = BatchNorm(INFER, name="standardise")(x)  # by the source's statistics, which the head start sets
        if mode.dropout and self.dropout:
            x = _dropped(self.make_rng("dropout"), x, self.dropout)
        features = gelu(Linear(self.width, name="hidden")(x))
        k = len(window_weights(self.upsampling, self.overlap))
        logits = Linear(k * k * self.classes, classifier_init, name="classifier")(features).astype(
            jnp.float32
        )
        logits = depth_to_space(logits, k)
        if self.overlap and blends:
            logits = _blended(logits, self.upsampling)
        if self.detail_width and image is not None:
            logits = DetailBranch(self.detail_width, name="detail")(
                logits, local_contrast(image).astype(x.dtype)
            )
        if self.smoothing and image is not None:
            share = self.param("smoothed_share", nn.initializers.constant(SMOOTHED_SHARES[0]), (1,))
            if not mode.dropout:
                logits = resize_bilinear(logits, image.shape[1:3])
                logits += share * (guided_filter(logits, image, self.smoothing) - logits)
        return Decoded(logits, features)
