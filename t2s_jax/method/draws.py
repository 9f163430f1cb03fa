"""A step's randomness, drawn in one place from the seed and the step's number."""

from typing import NamedTuple

import jax
from jax import Array

from t2s_jax.augment.strong import draw_kept_blocks, draw_mix_classes
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.method.method import Method
from t2s_jax.models.hrda import draw_corner


class RandomKeys(NamedTuple):
    """Each use has its own key, so turning one term off leaves the others' draws as they were."""

    translation: Array
    distortion: Array
    mixed_jitter: Array
    masked_jitter: Array
    pairs: Array
    query_dropout: Array
    view_dropout: Array


class Draws(NamedTuple):
    keys: RandomKeys
    mix_classes: Array
    """bool [B, 256]"""
    kept_blocks: Array
    """bool [B, rows, columns]: the blocks or tokens that masking leaves."""
    corners: Array | None
    """[views, 2]: HRDA's detail windows."""


def draw_step(method: Method, seed: Array, step: Array, batch: Batch) -> Draws:
    config = method.config
    step_key = jax.random.fold_in(jax.random.key(seed), step)
    mix_key, mask_key, corner_key, *others = jax.random.split(step_key, 3 + len(RandomKeys._fields))
    corners = None
    if config.model.hrda:
        corner_keys = jax.random.split(corner_key, len(method.view_weights))
        corners = jax.vmap(lambda k: draw_corner(k, config.crop_size, method.model.stride))(corner_keys)
    label = batch.source_label
    masking = config.masking
    cells = label.shape
    block = masking.block
    if masking.unit == "tokens":
        cells = (len(label), *map(method.model.encoder.tokens_along, label.shape[1:]))
        block = 1
    return Draws(
        RandomKeys(*others),
        draw_mix_classes(mix_key, label, method.class_count),
        draw_kept_blocks(mask_key, cells, block, masking.ratio),
        corners,
    )
