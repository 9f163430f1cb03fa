"""Style augmentation (Jackson et al. 2019): a transfer network driven by random embeddings."""

from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax import Array, lax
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

EMBEDDING = 100
STRENGTH = 0.5
RESIDUAL_LAYERS = range(3, 8)


def restyle(network: Weights, images: Array, embedding: Array) -> Array:
    """Images [B, H, W, 3] in 0-1, and an embedding [B, 100] for each."""

    def normalised(layer: int, x: Array, suffix: str = "", stride: int = 1) -> Array:
        x = reflected_conv(network, f"layers.{layer}.conv{suffix}", x, stride)
        centred = x - x.mean((1, 2), keepdims=True)
        return centred * lax.rsqrt(x.var((1, 2), keepdims=True) + 1e-5)

    def conditioned(layer: int, x: Array, suffix: str = "") -> Array:
        gamma, beta = (
            embedding @ network[f"{name}.weight"].T + network[f"{name}.bias"]
            for name in (f"layers.{layer}.fc_gamma{suffix}", f"layers.{layer}.fc_beta{suffix}")
        )
        return gamma[:, None, None] * normalised(layer, x, suffix) + beta[:, None, None]

    x = images
    for layer, stride in enumerate((1, 2, 2)):
        x = nn.relu(normalised(layer, x, stride=stride))
    for layer in RESIDUAL_LAYERS:
        x += conditioned(layer, nn.relu(conditioned(layer, x, "1")), "2")
    for layer in (8, 9):
        x = nn.relu(conditioned(layer, doubled(x)))
    return nn.sigmoid(conditioned(10, x))[:, : images.shape[1], : images.shape[2]]


def draw_embeddings(key: Array, distribution: Weights, count: int) -> Array:
    noise = jax.random.normal(key, (count, EMBEDDING))
    painting = distribution["painting_mean"] + noise @ distribution["painting_root"].T
    return STRENGTH * painting + (1 - STRENGTH) * distribution["photograph_mean"]


def read_distribution(path: str) -> dict[str, np.ndarray]:
    stored = read_layers(path, STORED_DISTRIBUTION_SHAPES)
    variances, axes = np.linalg.eigh(stored["pbn_embedding_covariance"].astype(np.float64))
    return {
        "painting_mean": stored["pbn_embedding_mean"],
        "painting_root": (axes * np.sqrt(variances.clip(0))).astype(np.float32),
        "photograph_mean": stored["imagenet_embedding_mean"],
    }


def _network_shapes() -> Shapes:
    convs = [(0, "", 32, 3, 9), (1, "", 64, 32, 3), (2, "", 128, 64, 3)]
    convs += [(layer, suffix, 128, 128, 3) for layer in RESIDUAL_LAYERS for suffix in "12"]
    convs += [(8, "", 64, 128, 3), (9, "", 32, 64, 3), (10, "", 3, 32, 9)]
    shapes: Shapes = {}
    for layer, suffix, outputs, inputs, size in convs:
        shapes |= layer_shapes(f"layers.{layer}.conv{suffix}", outputs, inputs, size, size)
        for name in ("gamma", "beta") if layer >= RESIDUAL_LAYERS[0] else ():
            shapes |= layer_shapes(f"layers.{layer}.fc_{name}{suffix}", outputs, EMBEDDING)
    return shapes


_VECTOR = (EMBEDDING,)
_MATRIX = (EMBEDDING, EMBEDDING)
STORED_DISTRIBUTION_SHAPES: Shapes = {
    "pbn_embedding_mean": _VECTOR,
    "pbn_embedding_covariance": _MATRIX,
    "imagenet_embedding_mean": _VECTOR,
}


def _load(settings: ConfigDict) -> dict[str, Any]:
    return {
        "network": read_layers(settings.style_network, _network_shapes()),
        "distribution": read_distribution(settings.style_embeddings),
    }


def _shapes() -> dict[str, Any]:
    distribution: Shapes = {"painting_mean": _VECTOR, "painting_root": _MATRIX, "photograph_mean": _VECTOR}
    return {"network": as_structs(_network_shapes()), "distribution": as_structs(distribution)}


def _translate(key: Array, inputs: EngineInputs) -> Array:
    embedding = draw_embeddings(key, inputs.weights["distribution"], len(inputs.images))
    return 255 * restyle(inputs.weights["network"], inputs.images / 255, embedding)


STYLE = Engine(_translate, needs=("style_network", "style_embeddings"), load=_load, shapes=_shapes)
