"""The frozen encoder's features of a bounded number of zoomed, mirrored and translated views."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from ml_collections import ConfigDict

from t2s_jax.arithmetic import ceil_div
from t2s_jax.augment.engines.fda import fda
from t2s_jax.constants import IGNORE, MEAN
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.formats.sizes import Size, centred_resize, fitted_size, resize_image
from t2s_jax.models.layers import INFER
from t2s_jax.models.network import Network, Variables
from t2s_jax.ops import hardware
from t2s_jax.ops.hardware import products_for
from t2s_jax.ops.resize import resize_bilinear
from t2s_jax.progress import Progress
from t2s_jax.threads import parallel_map

LARGEST_ZOOM = 1.4


class CachedView(NamedTuple):
    features: np.ndarray
    """float16 [rows, columns, D]: the stages side by side."""
    image: np.ndarray
    label: np.ndarray
    """[rows * cell, columns * cell], as is the image."""


def chosen_images(pixels: np.ndarray, count: int, rng: np.random.RandomState) -> np.ndarray:
    """`count` indices, given each image's class counts [N, C].

    Every image comes once before any comes again. Those with rare classes tend to come first.
    """
    present = pixels > 0
    weight = present @ (1 / np.maximum(present.sum(0), 1))
    usable = np.flatnonzero(weight)
    order = usable[np.argsort(rng.exponential(size=len(usable)) / weight[usable])]
    return np.resize(order, count)


def encoder_function(model: Network, variables: Variables) -> Any:
    """Takes one image [H, W, 3], and gives its features."""

    def encode(variables: Variables, image: Array) -> Array:
        with products_for(model.dtype):
            stages: Any = model.apply(
                variables, image[None].astype(jnp.float32), INFER, method=Network.encode
            )
            joined = jnp.concatenate([resize_bilinear(x, stages[-1].shape[1:3]) for x in stages], axis=-1)
            return joined[0].astype(jnp.float16)

    return partial(hardware.jit(encode), jax.device_put(variables))


def cache_views(
    config: ConfigDict, encode: Any, cell: int, dataset: Dataset, indices: np.ndarray, styles: Dataset | None
) -> list[CachedView]:
    """`cell` is the encoder's stride. With `styles`, some views take their colours by FDA."""
    size = tuple(ceil_div(side, cell) * cell for side in dataset.size)
    restyle = jax.jit(lambda x, style: fda(x, style, config.translation.fda_beta).clip(0, 255).round())

    def view(number: int) -> CachedView:
        rng = np.random.RandomState([config.seed, number])
        image, label = _zoomed(rng, *dataset.stored(indices[number]), dataset.size)
        if rng.rand() < config.augment.flip_probability:
            image, label = image[:, ::-1], label[:, ::-1]
        inside = np.s_[: label.shape[0], : label.shape[1]]
        missing = ((0, size[0] - label.shape[0]), (0, size[1] - label.shape[1]))
        if styles is not None and rng.rand() < config.head_start.translated_share:
            style = resize_image(styles[rng.randint(len(styles))].image, size)
            image = np.asarray(restyle(np.pad(image, (*missing, (0, 0)), "reflect"), style))[inside]
        padded = np.full((*size, 3), np.round(MEAN), np.uint8)
        padded[inside] = image
        return CachedView(np.asarray(encode(padded)), padded, np.pad(label, missing, constant_values=IGNORE))

    views = parallel_map(view, range(len(indices)), workers=2)
    return list(Progress("encoding", len(indices), unit="view").track(views))


def _zoomed(rng: np.random.RandomState, image: np.ndarray, label: Any, limit: Size) -> tuple[Any, Any]:
    """Half of the views show a part of their image, enlarged, since the target's objects may be larger."""
    size = fitted_size(image.shape, limit)
    zoom = rng.uniform(1, LARGEST_ZOOM) if rng.rand() < 0.5 else 1
    large = tuple(round(side * zoom) for side in size)
    top, left = (rng.randint(big - side + 1) for big, side in zip(large, size, strict=True))
    window = np.s_[top : top + size[0], left : left + size[1]]
    return resize_image(image, large)[window], centred_resize(label, large)[window]
