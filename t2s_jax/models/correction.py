"""What `label` adds to a model: a kernel regression on the points that the user has answered.

A pixel's logits are gain · (the model's log-probabilities) + Σ k(pixel, point) · the point's weights.
An image that has been painted on is known by its signature, and also gets its strokes.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array, lax

from t2s_jax.arithmetic import ceil_div
from t2s_jax.models.patch_head import local_mean
from t2s_jax.ops.resize import resize_bilinear

REDUCED, COLOURS, BLOCK = 96, 9, 128
"""The features and the colour values of a point. Points are stored, and summed over, in whole blocks."""
_WINDOWS = (11, 41)
_SIGNATURE_SIDE, _SIGNATURE_TOLERANCE = 32, 3.0
"""In points, and in grey levels: runtimes round differently when they resize."""
_LEAST_LOG_PROBABILITY = -9.0
_OF_AN_ADDED_CLASS = -5.0

Parameters = Mapping[str, Any]


class Descriptors(NamedTuple):
    features: Any
    """[N, REDUCED], of length 1."""
    colours: Any
    """[N, COLOURS], scaled."""


def colour_values(images: Array) -> Array:
    """[B, H, W, COLOURS]: RGB, and RGB less its means over a small and a large window."""
    centred = images - 128.0
    with jax.default_matmul_precision("highest"):
        return jnp.concatenate(
            [centred, *(centred - local_mean(centred, side) for side in _WINDOWS)], axis=-1
        )


def prior_of(logits: Array, class_count: int) -> Array:
    """The model's log-probabilities, bounded so that an answer can overturn them, then added classes'."""
    known = jnp.maximum(nn.log_softmax(logits), _LEAST_LOG_PROBABILITY)
    if class_count == logits.shape[-1]:
        return known
    added = jnp.full((*logits.shape[:-1], class_count - logits.shape[-1]), _OF_AN_ADDED_CLASS)
    return jnp.concatenate([known, added], axis=-1)


def kernel(first: Descriptors, second: Descriptors) -> Array:
    """[N, M]. Points are alike mainly by their features. Saved models depend on these numbers."""
    with jax.default_matmul_precision("highest"):
        by_features = jnp.exp(0.7 * (first.features @ second.features.T - 1))
        lengths = [jnp.square(each.colours).sum(-1) / 2 for each in (first, second)]
        by_colour = jnp.exp(first.colours @ second.colours.T - lengths[0][:, None] - lengths[1])
    return 20 * by_features + by_colour + 2 * by_features * by_colour + 1


def kernel_sums(points: Descriptors, answered: Descriptors, weights: Array) -> Array:
    """[N, C], for `weights` [M, C]. A block at a time, so that memory does not grow with the answers."""

    def add(total: Array, block: tuple[Descriptors, Array]) -> tuple[Array, None]:
        return total + jnp.matmul(kernel(points, block[0]), block[1], precision="highest"), None

    blocks = jax.tree.map(lambda x: x.reshape(-1, BLOCK, x.shape[-1]), (answered, weights))
    return lax.scan(add, jnp.zeros((len(points.features), weights.shape[-1])), blocks)[0]


def corrected(params: Parameters, logits: Array, features: Array, images: Array) -> Array:
    """[B, H, W, C], given the model's `logits` [B, H, W, at most C] and its encoder's last stage."""
    count, class_count = params["weights"].shape
    spacing = 2 if count <= 512 else 3 if count <= 1024 else 4  # of the pixels at which the sums are taken
    grid = tuple(ceil_div(side, spacing) for side in images.shape[1:3])
    with jax.default_matmul_precision("highest"):
        reduced = resize_bilinear((features - params["mean"]) @ params["basis"], grid).reshape(-1, REDUCED)
        colours = resize_bilinear(colour_values(images), grid).reshape(-1, COLOURS)
        lengths = jnp.sqrt(jnp.square(reduced).sum(-1, keepdims=True))
        points = Descriptors(reduced / (lengths + 1e-6), colours / params["colour_scale"])
        sums = kernel_sums(points, Descriptors(params["features"], params["colours"]), params["weights"])
        sums = resize_bilinear(sums.reshape(len(images), *grid, class_count), images.shape[1:3])
    return params["gain"] * prior_of(logits, class_count) + sums


def signature_of(images: Array) -> Array:
    """[B, S]: the colours at a grid of points, and the size."""
    with jax.default_matmul_precision("highest"):
        colours = resize_bilinear(images, (_SIGNATURE_SIDE,) * 2).reshape(len(images), -1)
    size = jnp.array(images.shape[1:3], jnp.float32) * (_SIGNATURE_TOLERANCE + 1)
    return jnp.concatenate([colours, jnp.broadcast_to(size, (len(images), 2))], axis=-1)


def painted(params: Parameters, logits: Array, images: Array) -> Array:
    """Adds its strokes to the `logits` [B, H, W, C] of an image that has some."""
    count, height, width = params["painted_classes"].shape
    if images.shape[1] > height or images.shape[2] > width:
        return logits
    gaps = jnp.abs(signature_of(images)[:, None] - params["signatures"]).max(-1)
    gaps -= 1e-3 * jnp.arange(count) / count  # of two copies of an image, the later counts
    is_it = ((gaps == gaps.min(-1, keepdims=True)) & (gaps <= _SIGNATURE_TOLERANCE)).astype(jnp.float32)
    classes, added = (
        jnp.matmul(is_it, params[name].reshape(count, -1), precision="highest").reshape(-1, height, width, 1)
        for name in ("painted_classes", "painted_logits")
    )
    by_class = jnp.where(classes == jnp.arange(logits.shape[-1], dtype=jnp.float32), added, 0)
    return logits + by_class[:, : images.shape[1], : images.shape[2]]


class Correction(nn.Module):
    classes: int
    points: int
    painted: tuple[int, ...]
    """The number of images with strokes, and the height and width at which those are kept."""
    mirror: bool
    """Whether the logits and features are averaged with the mirror image's, before they are corrected."""

    @nn.compact
    def __call__(self, logits: Array, features: Array, images: Array) -> Array:
        shapes = {
            "mean": features.shape[-1:],
            "basis": (features.shape[-1], REDUCED),
            "colour_scale": (COLOURS,),
            "features": (self.points, REDUCED),
            "colours": (self.points, COLOURS),
            "weights": (self.points, self.classes),
            "gain": (1,),
        }
        if self.painted[0]:
            shapes |= {"painted_classes": self.painted, "painted_logits": self.painted}
            shapes["signatures"] = (self.painted[0], 3 * _SIGNATURE_SIDE**2 + 2)
        params = {name: self.param(name, nn.initializers.ones, shape) for name, shape in shapes.items()}
        logits = corrected(params, logits, features, images)
        return painted(params, logits, images) if self.painted[0] else logits
