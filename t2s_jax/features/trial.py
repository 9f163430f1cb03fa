"""Tries a way to show the source on a small sample, and measures it without the target's labels."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from ml_collections import ConfigDict

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.metrics import class_ious, confusion_matrix
from t2s_jax.features.cache import chosen_images, stable_order
from t2s_jax.features.descent import Descent, take_step
from t2s_jax.features.edges import POINTS, Edges
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.viewing import Picture, Recipe, Viewer
from t2s_jax.ops import hardware
from t2s_jax.ops.resize import resize_bilinear
from t2s_jax.runtime.threads import parallel_map

CROP_CELLS = 16
"""Along a crop's side."""
_PROBE_STEPS = 80
_PROBE_RATE = 0.02
_PROBE_PENALTY = 3e-3


class Signs(NamedTuple):
    distance: float
    """1 less the cosine to the other side's nearest cell, from the target and from the source's objects."""
    edges: float
    """The edge sign of `masks`."""
    masks: np.ndarray
    """A linear probe's, of the target's crops. Their padding is ignored."""


class _Cells(NamedTuple):
    features: np.ndarray
    """[N, D], of the encoder's last stage."""
    shares: np.ndarray
    """[N, C]: each class's share of a cell. They are 0 in the padding."""


class Trials:
    """The same source crops serve every recipe, so that only the recipe differs."""

    def __init__(self, config: ConfigDict, store: FeatureStore, source: Dataset, target: Dataset) -> None:
        self._store = store
        self._source = source
        self._classes = len(config.classes)
        self._viewer = Viewer(config, store.cell, target)
        self._crop = min(CROP_CELLS * store.cell, *source.size, *target.size)
        count = config.head_start.trial_crops
        self._indices = chosen_images(source.census().pixels, count, stable_order(source, config.seed))
        chosen = np.resize(np.argsort(stable_order(target, config.seed)), count)
        crops = self._viewer.views(target, chosen, Recipe(), self._crop)
        self._target = self._cells(crops)
        self.target_images = [crop.image for crop in crops]
        self._edges = Edges(self.target_images, [crop.label for crop in crops], store.cell)
        self.target_labels = self._edges.at_points([crop.label for crop in crops])
        """As `Signs.masks`, for a target that has labels."""
        self._measure = hardware.jit(partial(_measured, count))

    def signs(self, recipe: Recipe) -> Signs:
        source = self._cells(self._viewer.views(self._source, self._indices, recipe, self._crop))
        distance, masks = jax.device_get(self._measure(source, self._target))
        return Signs(
            float(distance), self._edges.sign(masks), np.where(self._edges.inside, masks, np.uint8(IGNORE))
        )

    def each(self, recipes: Iterable[Recipe]) -> Iterator[Signs]:
        """Two at a time, so that one is encoded while the other's translation compiles."""
        return parallel_map(self.signs, recipes, workers=2)

    def _cells(self, crops: list[Picture]) -> _Cells:
        features = np.stack(list(self._store.each(crop.image for crop in crops)))
        shares = class_shares(np.stack([crop.label for crop in crops]), self._store.cell, self._classes)
        last_stage = features[..., -self._store.last_stage :]
        return _Cells(last_stage.reshape(len(shares), -1).astype(np.float32), shares)


def class_shares(labels: np.ndarray, cell: int, class_count: int) -> np.ndarray:
    """[cells, C]: each class's share of each cell of labels [N, H, W], row by row."""
    count, height, width = labels.shape
    by_cell = (
        labels.reshape(count, height // cell, cell, width // cell, cell).swapaxes(2, 3).reshape(-1, cell**2)
    )
    places = np.arange(len(by_cell))[:, None] * (IGNORE + 1) + by_cell
    counts = np.bincount(places.ravel(), minlength=len(by_cell) * (IGNORE + 1)).reshape(len(by_cell), -1)
    return (counts[:, :class_count] / cell**2).astype(np.float32)


def unit_rows(x: Any) -> Any:
    return x / ((x**2).sum(-1, keepdims=True) ** 0.5 + 1e-6)


def agreement_of(first: Signs, second: Signs) -> float:
    """The IoU of their masks, without the commonest class, on which any two agree."""
    inside = first.masks != IGNORE
    masks = first.masks[inside], second.masks[inside]
    confusion = confusion_matrix(*masks, int(np.max(masks)) + 1)
    ious = np.delete(class_ious(confusion), (confusion.sum(0) + confusion.sum(1)).argmax())
    return 100.0 if np.isnan(ious).all() else float(np.nanmean(ious))


def _measured(crops: int, source: _Cells, target: _Cells) -> tuple[Array, Array]:
    side = math.isqrt(len(target.features) // crops)
    guesses = _probe_guesses(source, target.features).reshape(crops, side, side, -1)
    masks = resize_bilinear(guesses, (POINTS * side,) * 2).argmax(-1).astype(jnp.uint8)
    return _distance(source, target), masks


def _distance(source: _Cells, target: _Cells) -> Array:
    """The target is mostly background. Only the way back asks whether it holds objects like the source's."""
    in_source, in_target = (jnp.asarray(each.shares).any(-1) for each in (source, target))
    centre = jnp.average(target.features, 0, in_target)
    cosines = unit_rows(target.features - centre) @ unit_rows(source.features - centre).T
    cosines = jnp.where(in_target[:, None] & in_source, cosines, -1)
    areas = jnp.asarray(source.shares).sum(0)
    by_class = cosines.max(0) @ source.shares / jnp.maximum(areas, 1e-6)
    is_object = (areas > 0) & (jnp.arange(len(areas)) != areas.argmax())
    from_objects = jnp.average(by_class, 0, jnp.where(is_object.any(), is_object, areas > 0))
    return 1 - (jnp.average(cosines.max(1), 0, in_target) + from_objects) / 2


def _probe_guesses(source: _Cells, features: np.ndarray) -> Array:
    mean = source.features.mean(0)
    spread = source.features.std(0) + 1e-3
    x = (source.features - mean) / spread
    optimizer = optax.adam(optax.cosine_decay_schedule(_PROBE_RATE, _PROBE_STEPS))
    weighted = source.shares * (source.shares.mean(0) + 1e-3) ** -0.3

    def loss(probe: tuple[Array, Array], key: Array) -> Array:
        errors = -(weighted * jax.nn.log_softmax(x @ probe[0] + probe[1])).sum() / weighted.sum()
        return errors + _PROBE_PENALTY * jnp.square(probe[0]).sum()

    start = jnp.zeros((x.shape[1], weighted.shape[1])), jnp.zeros(weighted.shape[1])
    step = partial(take_step, loss, optimizer, 0)
    (kernel, bias), _ = jax.lax.fori_loop(0, _PROBE_STEPS, step, Descent(start, optimizer.init(start)))
    return jax.nn.softmax((features - mean) / spread @ kernel + bias)
