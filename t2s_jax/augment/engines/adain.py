"""Style transfer by adaptive instance normalisation (Huang and Belongie 2017)."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from ml_collections import ConfigDict

from t2s_jax.augment.engines.engine import Engine, EngineInputs
from t2s_jax.augment.engines.networks import (
    Shapes,
    Weights,
    as_structs,
    doubled,
    layer_shapes,
    read_layers,
    reflected_conv,
)

STRENGTH = 0.3
# Each 3x3 conv's index in its authors' `Sequential`, and its width. VGG-19 ends at relu4_1 here.
VGG = {2: 64, 5: 64, 9: 128, 12: 128, 16: 256, 19: 256, 22: 256, 25: 256, 29: 512}
POOL_AFTER = (5, 12, 25)
DECODER = {1: 256, 5: 256, 8: 256, 11: 256, 14: 128, 18: 128, 21: 64, 25: 64, 28: 3}
DOUBLE_AFTER = (1, 14, 21)


def _encode(vgg: Weights, x: Array) -> Array:
    x = reflected_conv(vgg, 0, x)
    for index in VGG:
        x = nn.relu(reflected_conv(vgg, index, x))
        if index in POOL_AFTER:
            x = nn.max_pool(x, (2, 2), (2, 2), [(0, side % 2) for side in x.shape[1:3]])
    return x


def _decode(decoder: Weights, x: Array) -> Array:
    for index in DECODER:
        x = reflected_conv(decoder, index, x)
        x = x if index == max(DECODER) else nn.relu(x)
        x = doubled(x) if index in DOUBLE_AFTER else x
    return x


def _moments(x: Array) -> tuple[Array, Array]:
    return x.mean((1, 2), keepdims=True), jnp.sqrt(x.var((1, 2), ddof=1, keepdims=True) + 1e-5)


def adain(weights: dict[str, Weights], content: Array, style: Array) -> Array:
    """Images [B, H, W, 3] in 0-1."""
    features = _encode(weights["vgg"], content)
    mean, deviation = _moments(features)
    style_mean, style_deviation = _moments(_encode(weights["vgg"], style))
    restyled = (features - mean) / deviation * style_deviation + style_mean
    decoded = _decode(weights["decoder"], STRENGTH * restyled + (1 - STRENGTH) * features)
    return decoded[:, : content.shape[1], : content.shape[2]]


def _chain(widths: dict[int, int], inputs: int) -> Shapes:
    shapes: Shapes = {}
    for index, width in widths.items():
        shapes |= layer_shapes(index, width, inputs, 3, 3)
        inputs = width
    return shapes


VGG_SHAPES = layer_shapes(0, 3, 3, 1, 1) | _chain(VGG, 3)
DECODER_SHAPES = _chain(DECODER, 512)


def _load(settings: ConfigDict) -> dict[str, Any]:
    def before_relu4_1(name: str) -> bool:
        index = name.split(".")[0]
        return not index.isdigit() or int(index) <= max(VGG)

    return {
        "vgg": read_layers(settings.adain_vgg, VGG_SHAPES, before_relu4_1),
        "decoder": read_layers(settings.adain_decoder, DECODER_SHAPES),
    }


def _translate(key: Array, inputs: EngineInputs) -> Array:
    assert inputs.style is not None
    return 255 * adain(inputs.weights, inputs.images / 255, inputs.style / 255)


ADAIN = Engine(
    _translate,
    reads_style=True,
    needs=("adain_vgg", "adain_decoder", "styles"),
    load=_load,
    shapes=lambda: {"vgg": as_structs(VGG_SHAPES), "decoder": as_structs(DECODER_SHAPES)},
)
