"""From images to the classes' scores. `predict`, `eval`, `label` and the exports all come through here.

Places and widths enter the compiled parts as arrays, so images of many sizes compile only a few programs.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from t2s_jax.constants import MEAN
from t2s_jax.formats.images.windows import starts
from t2s_jax.formats.sizes import Size
from t2s_jax.inference.input_plan import InputPlan
from t2s_jax.models.layers import INFER
from t2s_jax.models.network import Encoded, Network, Variables
from t2s_jax.ops.hardware import products_for
from t2s_jax.ops.mirror import merge_mirrored
from t2s_jax.ops.resize import resize_forward_only

LEAST_PROBABILITY = 1e-37


def network_scores(
    model: Network,
    variables: Variables,
    images: Array,
    encoded: Encoded | None = None,
    by_probability: bool = False,
) -> Array:
    """The logits or probabilities, float32 [N, H, W, C], of RGB images [N, H, W, 3] in 0-255."""
    with products_for(model.dtype):
        output: Any = model.apply(variables, images, INFER, encoded=encoded)
        logits = resize_forward_only(output.logits, images.shape[1:3])
    return jax.nn.softmax(logits) if by_probability else logits


def image_scores(network: Callable[[Iterator[Any]], Iterable[Array]], plan: InputPlan, images: Any) -> Array:
    """The scores of `images` [N, H, W, 3], averaged over the plan's windows and the mirror image.

    `network` gives the `network_scores` of each padded window. The result is padded below and to the right.
    """
    height, width = images.shape[1:3]
    padded_size = plan.padded_size((height, width))
    high, wide = window = plan.window or padded_size
    canvas = max(padded_size[0], high), max(padded_size[1], wide)
    corners = list(itertools.product(starts(height, high, high // 2), starts(width, wide, wide // 2)))
    views = [images, images[:, :, ::-1]] if plan.mirror else [images]
    windows = (padded(view[:, y : y + high, x : x + wide], window) for view in views for y, x in corners)
    scores = iter(network(windows))
    means = [_mean_of_windows(scores, corners, canvas) for _ in views]
    if not plan.mirror:
        return means[0]
    is_padded = width < means[1].shape[2]
    return merge_mirrored(means[0], _turned_back(means[1], width) if is_padded else means[1][:, :, ::-1])


def padded(images: Any, size: Size) -> Any:
    """As training pads."""
    if images.shape[1:3] == size:
        return images.astype(np.float32)
    whole = np.full((len(images), *size, 3), MEAN, np.float32)
    whole[:, : images.shape[1], : images.shape[2]] = images
    return whole


def _mean_of_windows(scores: Iterator[Array], corners: list[tuple[int, int]], canvas: Size) -> Array:
    first = next(scores)
    if len(corners) == 1:
        return first
    total = jnp.zeros((len(first), *canvas, first.shape[-1] + 1), device=first.sharding)
    for corner, window in zip(corners, itertools.chain([first], scores), strict=False):
        total = _with_window(total, window, *corner)
    return _divided(total)


@partial(jax.jit, donate_argnums=0)
def _with_window(total: Array, scores: Array, top: int, left: int) -> Array:
    """The last channel counts the windows that cover each pixel."""
    counted = jnp.pad(scores, ((0, 0), (0, 0), (0, 0), (0, 1)), constant_values=1)
    before = lax.dynamic_slice(total, (0, top, left, 0), counted.shape)
    return lax.dynamic_update_slice(total, before + counted, (0, top, left, 0))


@jax.jit
def _divided(total: Array) -> Array:
    return total[..., :-1] / jnp.maximum(total[..., -1:], 1)


@jax.jit
def _turned_back(mirrored: Array, width: int) -> Array:
    return mirrored[:, :, jnp.maximum(width - 1 - jnp.arange(mirrored.shape[2]), 0)]
