"""The target's images as the model sees them, whole or at single points."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.features.stored_network import StoredNetwork
from t2s_jax.features.viewing import padded
from t2s_jax.formats.sizes import Size, zoomed
from t2s_jax.inference.input_plan import InputPlan
from t2s_jax.labelling.target import Target
from t2s_jax.models.correction import Parameters, colour_values, corrected
from t2s_jax.ops import hardware
from t2s_jax.workdir.load import Trained

_KEPT_SCENES = 6


class Scene(NamedTuple):
    stored_size: Size
    fitted_size: Size
    """Of the image within `pixels`. The rest is padding."""
    pixels: np.ndarray
    features: np.ndarray
    """[rows, columns, D]: the encoder's last stage."""
    logits: np.ndarray
    """[H, W, C], as are the `pixels`."""


class Points(NamedTuple):
    """Each has a row for each point."""

    image: np.ndarray
    xy: np.ndarray
    """In the stored image's upright pixels."""
    features: np.ndarray
    colours: np.ndarray
    logits: np.ndarray

    def at(self, rows: Any) -> "Points":
        return Points(*(each[rows] for each in self))


def joined(some: list[Points]) -> Points:
    return Points(*map(np.concatenate, zip(*some, strict=True)))


class Scenes:
    def __init__(self, trained: Trained, target: Target) -> None:
        config = trained.config
        self._target = target
        self._plan = InputPlan.of(config)
        self._mirror = config.inference.mirror
        self._network = StoredNetwork(config, trained.variables)
        self._colours = hardware.jit(colour_values)
        self._corrected = hardware.jit(corrected)
        self.scene = lru_cache(_KEPT_SCENES)(self._scene)

    def points(self, index: int, xy: np.ndarray) -> Points:
        scene = self.scene(index)
        places = (
            (xy + 0.5) * np.divide(scene.fitted_size, scene.stored_size)[::-1] / scene.pixels.shape[1::-1]
        )
        colours = np.asarray(self._colours(scene.pixels[None].astype(np.float32)))[0]
        features, colours, logits = (
            _sampled(each, places) for each in (scene.features, colours, scene.logits)
        )
        return Points(np.full(len(xy), index), xy, features.astype(np.float16), colours, logits)

    def logits(self, index: int, correction: Parameters) -> np.ndarray:
        """At the size at which the model sees the image."""
        scene = self.scene(index)
        maps = (each[None].astype(np.float32) for each in (scene.logits, scene.features, scene.pixels))
        return np.asarray(self._corrected(correction, *maps))[
            0, : scene.fitted_size[0], : scene.fitted_size[1]
        ]

    def _scene(self, index: int) -> Scene:
        image = self._target.image(index)
        fitted = zoomed(image, self._target.zoom) if self._target.zoom else self._plan.fitted(image)
        pixels = padded(fitted, self._plan.padded_size(fitted.shape))
        return Scene(image.shape[:2], fitted.shape[:2], pixels, *self._network.seen(pixels, self._mirror))


def _sampled(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Bilinearly, from [H, W, C] at `places` [N, 2], which are x and y as shares of the sides."""
    last = np.subtract(values.shape[1::-1], 1)
    exact = np.clip(places * (last + 1) - 0.5, 0, last)
    (left, top) = exact.astype(int).T
    (right, bottom) = np.minimum(exact.astype(int) + 1, last).T
    across, down = (exact % 1).astype(np.float32).T[..., None]
    upper, lower = (values[row, left] * (1 - across) + values[row, right] * across for row in (top, bottom))
    return upper * (1 - down) + lower * down
