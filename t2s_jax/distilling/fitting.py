"""The settings of the small model that follow from its examples."""

import math
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.adapting.fingerprint import SAMPLED_IMAGES, Fingerprint, take_fingerprint
from t2s_jax.adapting.rules import class_weights
from t2s_jax.arithmetic import ceil_div, thinned
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.formats.masks.reading import count_pixels
from t2s_jax.formats.sizes import Size
from t2s_jax.models.small import STRIDE, tenths_of

_THICKNESS_AT_FULL_SIZE = 3.5
"""In pixels. The input's scale falls with the root of the thinnest class's thickness above this."""
_LEAST_SCALE = 0.4
_THINNEST_SEEN = 2.8
"""In the pixels that the network sees. The thickest object is not reduced below this."""
_MOST_PIXELS = 120_000
"""Two cores take about 15 such images a second. More are seen only where every object is thin."""
_LOPSIDED = 0.2
"""Images have an up if their halves' class shares differ by this."""


def fitted_to(config: ConfigDict) -> dict[str, Any]:
    """Broad objects need context more than detail. Crops are reduced as they are cut, which is faster."""
    examples = open_datasets(config, ["source"])["source"]
    found = take_fingerprint({"source": examples}, config.classes, examples.census().pixels.sum(0, dtype=int))
    scale = tenths_of(config.model.input_scale or _input_scale(found, config.val.size)) / 10
    reduced = tuple(max(round(scale * side), 1) for side in config.val.size)
    return class_weights(found).settings | {
        "model.input_scale": scale,
        "model.training_scale": 1.0,
        "augment.source_zooms": (scale,),
        "labelled.size": reduced,
        "crop_size": min(config.crop_size, STRIDE * max(ceil_div(min(reduced), STRIDE), 2)),
        "augment.turns": config.augment.flip_probability > 0
        and not _has_an_up(examples, len(config.classes)),
    }


def _input_scale(found: Fingerprint, size: Size) -> float:
    stored = found.domains["source"].size
    for_detail = math.sqrt(_THICKNESS_AT_FULL_SIZE / found.thinnest(stored)[1])
    for_speed = math.sqrt(_MOST_PIXELS / math.prod(size))
    least = max(_LEAST_SCALE, _THINNEST_SEEN / found.thickest_object(stored))
    return min(max(min(for_detail, for_speed), least), 1)


def _has_an_up(examples: Dataset, class_count: int) -> bool:
    labels = (examples.stored(index).label for index in thinned(range(len(examples)), SAMPLED_IMAGES))
    halves = [np.array_split(each, 2) for each in labels if each is not None]
    upper, lower = np.sum([[count_pixels(half, class_count) for half in both] for both in halves], axis=0)
    return bool(np.abs(upper / max(upper.sum(), 1) - lower / max(lower.sum(), 1)).sum() / 2 > _LOPSIDED)
