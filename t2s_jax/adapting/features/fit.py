"""Fits the decoder on cached features: first its head on single cells, then its detail branch on windows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.traverse_util import flatten_dict, unflatten_dict
from jax import Array

from t2s_jax.adapting.features.cache import CachedView, cache_views, chosen_images, encoder_function
from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError
from t2s_jax.losses.cross_entropy import class_weight_of, cross_entropy
from t2s_jax.method.method import Method
from t2s_jax.models.layers import TRAIN
from t2s_jax.models.network import Variables
from t2s_jax.ops import hardware
from t2s_jax.ops.hardware import products_for
from t2s_jax.progress import Progress
from t2s_jax.weights.convert import overlay, select

CELLS, WINDOWS, WINDOW_CELLS = 768, 8, 5
"""A batch of the first fit; a batch of the second, and a window's side."""
HEAD_RATE, DETAIL_RATE, WEIGHT_DECAY = 2e-3, 4e-3, 0.05
LABELLED_VIEWS, MOST_LABELLED_VIEWS = 3, 45

Windows = tuple[np.ndarray, np.ndarray, np.ndarray | None]
"""Features, labels and, for the detail branch, images."""


class Sampler:
    """Draws cells or windows around labelled pixels. The labelled target has a fixed share of them."""

    def __init__(
        self, source: Sequence[CachedView], labelled: Sequence[CachedView], share: float, seed: int
    ) -> None:
        self.views, self._rng = [*source, *labelled], np.random.RandomState(seed)
        self.cell = len(source[0].label) // len(source[0].features)
        places = [np.argwhere((self._by_cell(view.label) != IGNORE).any((1, 3))) for view in self.views]
        self._places = np.concatenate([np.insert(each, 0, i, axis=1) for i, each in enumerate(places)])
        self._in_source = int((self._places[:, 0] < len(source)).sum())
        self._share = share if self._in_source < len(self._places) else 0
        if not self._in_source:
            raise UserError("No labelled pixel is left at this source.size. Make it larger.")

    def cells(self, upsampling: int) -> Windows:
        """A cell's label is sampled at a random point under each of its logits."""
        places = self._draw(CELLS)
        features = np.stack([self.views[view].features[y, x] for view, y, x in places])
        labels = np.stack([self._by_cell(self.views[view].label)[y, :, x] for view, y, x in places])
        rows, columns = ((np.arange(upsampling) + self._rng.rand(2, 1)) * self.cell / upsampling).astype(int)
        return features[:, None, None], labels[:, rows][:, :, columns], None

    def windows(self) -> Windows:
        side = min(
            WINDOW_CELLS, *(n for view in (self.views[0], self.views[-1]) for n in view.features.shape[:2])
        )
        cut = []
        for number, *centre in self._draw(WINDOWS):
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

    def _draw(self, count: int) -> list[list[int]]:
        of_target = self._rng.rand(count) < self._share
        low, high = np.where(of_target, [[self._in_source], [len(self._places)]], [[0], [self._in_source]])
        return self._places[self._rng.randint(low, high)].tolist()

    def _by_cell(self, label: np.ndarray) -> np.ndarray:
        return label.reshape(len(label) // self.cell, self.cell, -1, self.cell)


def head_start(method: Method, student: Variables, datasets: dict[str, Dataset]) -> Variables:
    """`student` with a fitted decoder."""
    config, rng = method.config, np.random.RandomState(method.config.seed)
    encode, cell = encoder_function(method.model, select(student, "encoder")), method.model.encoder.cell

    def views_of(role: str, count: int, styles: Dataset | None) -> list[CachedView]:
        indices = chosen_images(datasets[role].census().pixels, count, rng)
        return cache_views(config, encode, cell, datasets[role], indices, styles)

    source, labelled = views_of("source", config.head_start.views, datasets.get("target")), []
    if "labelled" in datasets:
        labelled = views_of(
            "labelled", min(LABELLED_VIEWS * len(datasets["labelled"]), MOST_LABELLED_VIEWS), None
        )
    return fit_decoder(method, student, Sampler(source, labelled, config.labelled.share, config.seed))


def fit_decoder(method: Method, student: Variables, sampler: Sampler) -> Variables:
    settings, model = method.config.head_start, method.config.model
    statistics = {"standardise": dict(zip(("mean", "var"), sampler.statistics(), strict=True))}
    decoder = {"params": student["params"]["decoder"], "batch_stats": statistics}
    decoder = _fit(
        method, decoder, "head", settings.steps, HEAD_RATE, lambda: sampler.cells(model.upsampling)
    )
    if model.detail_width and settings.detail_steps:
        decoder = _fit(method, decoder, "detail", settings.detail_steps, DETAIL_RATE, sampler.windows)
    return overlay(student, {kind: {"decoder": tree} for kind, tree in decoder.items()})


def _fit(
    method: Method, decoder: Variables, part: str, steps: int, rate: float, draw: Callable[[], Windows]
) -> Variables:
    """Trains one `part` of the decoder, `head` or `detail`, and leaves the rest."""
    layers = ("detail",) if part == "detail" else ("hidden", "classifier")
    params = unflatten_dict({at: x for at, x in flatten_dict(decoder["params"]).items() if at[0] in layers})
    schedule = optax.warmup_cosine_decay_schedule(rate / 25, rate, steps // 10, steps + 1)
    optimizer = optax.adamw(schedule, weight_decay=WEIGHT_DECAY)
    dtype = jnp.dtype("float32")

    def loss(params: Any, decoder: Variables, windows: Any, key: Array) -> Array:
        features, label, image = windows
        variables, stages = overlay(decoder, {"params": params}), [features.astype(dtype)]
        decoded: Any = method.model.decoder.apply(variables, stages, (), TRAIN, image, rngs={"dropout": key})
        return cross_entropy(
            decoded.logits, label, class_weight_of(label, method.config.source_loss.class_weights)
        )

    def step(params: Any, moments: Any, decoder: Variables, windows: Any, number: Array) -> Any:
        key = jax.random.fold_in(jax.random.key(method.config.seed, impl="rbg"), number)
        with products_for(dtype):
            grads = jax.grad(loss)(params, decoder, windows, key)
        updates, moments = optimizer.update(grads, moments, params)
        return optax.apply_updates(params, updates), moments

    compiled, moments = hardware.jit(step), jax.jit(optimizer.init)(params)
    fixed = jax.device_put(decoder)
    for number in Progress(f"fitting the {part}", steps, unit="step").track(range(steps)):
        windows = draw()
        params, moments = compiled(jax.block_until_ready(params), moments, fixed, windows, number)
    return overlay(decoder, {"params": jax.device_get(params)})
