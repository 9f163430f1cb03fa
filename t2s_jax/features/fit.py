"""Fits the decoder on cached features: first its head on single cells, then its detail branch on windows."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError
from t2s_jax.features.cache import CachedView, cache_views, chosen_images, plain_views, stable_order
from t2s_jax.features.cells import Cells, cells_on_device, labelled_cells
from t2s_jax.features.descent import Descent, take_step, warmed_up_adamw
from t2s_jax.features.head import CELLS, fit_head
from t2s_jax.features.pseudo_labels import PseudoLabeller
from t2s_jax.features.store import FeatureStore
from t2s_jax.losses.cross_entropy import class_weight_of, cross_entropy
from t2s_jax.method.method import Method
from t2s_jax.models.layers import TRAIN
from t2s_jax.models.network import Variables
from t2s_jax.ops import hardware
from t2s_jax.runtime.progress import Progress
from t2s_jax.weights.convert import overlay

WINDOWS, WINDOW_CELLS = 4, 4
"""A batch of the detail branch's fit, and a window's side."""
_DRAWS_A_BORDER = 12
_DETAIL_RATE = 4e-3
_DETAIL_DECAY = 0.05
LABELLED_VIEWS = 3
MOST_LABELLED_VIEWS = 45

Windows = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Features, labels and images."""


class Sampler:
    """Draws cells or windows around labelled pixels. The labelled target has a fixed share of them."""

    def __init__(
        self, source: Sequence[CachedView], labelled: Sequence[CachedView], share: float, seed: int
    ) -> None:
        self.views = [*source, *labelled]
        self._rng = np.random.RandomState(seed)
        self._source_views = len(source)
        self._side = min(WINDOW_CELLS, *(side for view in self.views for side in view.features.shape[:2]))
        self.cell = len(source[0].label) // len(source[0].features)
        places = [np.argwhere(labelled_cells(view)) for view in self.views]
        self._places = np.concatenate([np.insert(each, 0, i, axis=1) for i, each in enumerate(places)])
        self._in_source = int((self._places[:, 0] < len(source)).sum())
        self._share = share if self._in_source < len(self._places) else 0
        if not self._in_source:
            raise UserError("No labelled pixel is left at this source.size. Make it larger.")

    @cached_property
    def on_device(self) -> Cells:
        return cells_on_device(self.views, self._source_views, self._share)

    def windows(self) -> Windows:
        side = self._side
        cut = []
        for number, *centre in self._draw(1) + self._draw_at_borders(WINDOWS - 1):
            view = self.views[number]
            corner = np.clip(np.subtract(centre, side // 2), 0, np.subtract(view.features.shape[:2], side))
            cells, pixels = (tuple(slice(at * n, (at + side) * n) for at in corner) for n in (1, self.cell))
            cut.append((view.features[cells], view.label[pixels], view.image[pixels]))
        features, labels, images = map(np.stack, zip(*cut, strict=True))
        return features, labels, images

    def statistics(self) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's mean and variance."""
        features = np.stack([self.views[view].features[y, x] for view, y, x in self._draw(8 * CELLS)])
        return features.mean(0, dtype=np.float32), features.astype(np.float32).var(0)

    def _draw_at_borders(self, count: int) -> list[list[int]]:
        """As far as some are found. Elsewhere the detail branch has little to learn."""

        def has_one_class(place: list[int]) -> bool:
            number, *cell = place
            label = self.views[number].label[
                tuple(slice(at * self.cell, (at + 1) * self.cell) for at in cell)
            ]
            return len(np.unique(label[label != IGNORE])) == 1

        return sorted(self._draw(_DRAWS_A_BORDER * count), key=has_one_class)[:count]

    def _draw(self, count: int) -> list[list[int]]:
        of_target = self._rng.rand(count) < self._share
        low, high = np.where(of_target, [[self._in_source], [len(self._places)]], [[0], [self._in_source]])
        return self._places[self._rng.randint(low, high)].tolist()


def head_start(method: Method, student: Variables, datasets: dict[str, Dataset]) -> Variables:
    """`student` with a fitted decoder."""
    config = method.config
    store = FeatureStore.of(method.config, student)

    def views_of(role: str, count: int, styles: Dataset | None) -> list[CachedView]:
        indices = chosen_images(
            datasets[role].census().pixels, count, stable_order(datasets[role], config.seed), by_pixels=True
        )
        return cache_views(config, store, datasets[role], indices, styles)

    source = views_of("source", config.head_start.views, datasets.get("target"))
    labelled = []
    target = []
    if "labelled" in datasets:
        labelled = views_of(
            "labelled", min(LABELLED_VIEWS * len(datasets["labelled"]), MOST_LABELLED_VIEWS), None
        )
    if "target" in datasets:
        indices = np.argsort(stable_order(datasets["target"], config.seed))[: config.head_start.target_views]
        target = plain_views(store, datasets["target"], indices.tolist())
    return fit_decoder(method, student, Sampler(source, labelled, config.labelled.share, config.seed), target)


def fit_decoder(
    method: Method, student: Variables, sampler: Sampler, target: Sequence[CachedView] = ()
) -> Variables:
    """The head is also self-trained on `target`."""
    statistics = {"standardise": dict(zip(("mean", "var"), sampler.statistics(), strict=True))}
    decoder = {"params": student["params"]["decoder"], "batch_stats": statistics}
    pseudo_labeller = PseudoLabeller(method, target, sampler.views) if target else None
    decoder = fit_head(method, decoder, sampler.on_device, pseudo_labeller)
    if pseudo_labeller and method.config.model.smoothing:
        share = np.array([pseudo_labeller.smoothed(decoder)[1]], np.float32)
        decoder = overlay(decoder, {"params": {"smoothed_share": share}})
    if method.config.model.detail_width and method.config.head_start.detail_steps:
        decoder = _fit_detail(method, decoder, sampler)
    return overlay(student, {kind: {"decoder": tree} for kind, tree in decoder.items()})


def _fit_detail(method: Method, decoder: Variables, sampler: Sampler) -> Variables:
    config = method.config
    steps = config.head_start.detail_steps
    params = {"detail": decoder["params"]["detail"]}
    optimizer = warmed_up_adamw(_DETAIL_RATE, steps, _DETAIL_DECAY)

    def loss(decoder: Variables, windows: Any, params: Any, key: Array) -> Array:
        features, label, image = windows
        variables = overlay(decoder, {"params": params})
        stages = [features.astype(jnp.float32)]
        decoded: Any = method.model.decoder.apply(variables, stages, (), TRAIN, image, rngs={"dropout": key})
        return cross_entropy(decoded.logits, label, class_weight_of(label, config.source_loss.class_weights))

    @hardware.jit
    def step_on(decoder: Variables, windows: Any, step: Array, state: Descent) -> Descent:
        return take_step(partial(loss, decoder, windows), optimizer, config.seed, step, state)

    state = Descent(params, jax.jit(optimizer.init)(params))
    on_device = jax.device_put(decoder)
    for step in Progress("fitting the detail", steps, unit="step").track(range(steps)):
        state = step_on(on_device, sampler.windows(), step, jax.block_until_ready(state))
    return overlay(decoder, {"params": jax.device_get(state.params)})
