"""The colours of a model's classes, which every picture of its masks uses."""

from collections.abc import Sequence
from functools import cache
from itertools import product

import cv2
import numpy as np
from ml_collections import ConfigDict
from scipy.spatial.distance import cdist

from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.label_spaces import STREET_COLOURS
from t2s_jax.errors import UserError
from t2s_jax.formats.masks.label_table import Colour

_SPARE_COLOURS = 6
"""Are stored too, for the classes that `label` may add."""
_SAMPLED_IMAGES = 8
_VISIONS = np.array([
    np.eye(3),
    [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
    [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
    [[1.255528, -0.076749, -0.178779], [-0.078411, 0.930809, 0.147602], [0.004733, 0.691367, 0.303900]],
])  # fmt: skip
"""Of linear RGB: normal vision, and protanopia, deuteranopia and tritanopia by Machado et al. (2009)."""
_LIGHTNESS, _LEAST_CHROMA = (35, 95), 25
"""In CIELAB. A darker, paler or greyer tint would hardly show."""
_NEAREST_SHARE = 2
"""A colour's distance from the images is that within which this percentage of their pixels lie."""


def palette_of(config: ConfigDict, classes: Sequence[str] = ()) -> np.ndarray:
    """uint8 [256, 3]; ignored pixels are black. `classes` may add some to the config's."""
    count = len(classes or config.classes)
    colours = config.palette
    if colours == "auto":
        trained = config.classes[: len(config.classes) - config.correction.added_classes]
        are_streets = STREET_COLOURS.keys() >= set(trained)
        colours = tuple(STREET_COLOURS[name] for name in trained) if are_streets else ()
    palette = np.zeros((256, 3), np.uint8)
    palette[:count] = _extended(tuple(colours), count)[:count]
    return palette


def colours_for(images: Dataset, class_count: int, background: int | None) -> tuple[Colour, ...]:
    """Far from the images' colours and from each other. The background, which is not tinted, chooses last."""
    pixels: list[np.ndarray] = [np.zeros((0, 3), np.uint8)]
    for index in thinned(range(len(images)), _SAMPLED_IMAGES):
        try:
            pixels.append(cv2.resize(images.stored(index).image, (24, 24)).reshape(-1, 3))
        except UserError:
            continue  # it is reported where it is needed
    colours = list(_farthest((), min(class_count + _SPARE_COLOURS, 254), np.concatenate(pixels)))
    if background is not None:
        colours.insert(background, colours.pop(class_count - 1))
    return tuple(colours)


@cache
def _extended(colours: tuple[Colour, ...], count: int) -> tuple[Colour, ...]:
    return colours if len(colours) >= count else _farthest(colours, count, np.zeros((0, 3), np.uint8))


def _farthest(taken: tuple[Colour, ...], count: int, pixels: np.ndarray) -> tuple[Colour, ...]:
    """Adds, in turn, the colour that is farthest from those before it in every kind of vision."""
    options = np.array(list(product(range(0, 256, 17), repeat=3)), np.uint8)
    lightness, *hue = _as_seen(options)[0].T
    options = options[
        (lightness > _LIGHTNESS[0]) & (lightness < _LIGHTNESS[1]) & (np.hypot(*hue) > _LEAST_CHROMA)
    ]
    seen = _as_seen(options)
    room = np.hypot(seen[0, :, 1], seen[0, :, 2]) + 40  # with nothing to avoid, the most vivid
    if len(pixels):
        distances = [
            np.percentile(cdist(*pair), _NEAREST_SHARE, 1)
            for pair in zip(seen, _as_seen(pixels), strict=True)
        ]
        room = np.minimum(distances[0], 2 * np.min(distances, 0))
    colours = list(taken)
    for index in range(count):
        if index >= len(colours):
            colours.append(tuple(options[room.argmax()].tolist()))
        room = np.minimum(
            room, 1.5 * np.linalg.norm(seen - _as_seen(np.array([colours[index]])), axis=-1).min(0)
        )
    return tuple(colours)


def _as_seen(colours: np.ndarray) -> np.ndarray:
    """CIELAB [visions, N, 3] of sRGB [N, 3]."""
    linear = np.einsum("vij,nj->vni", _VISIONS, (colours / 255) ** 2.2).clip(0, 1)
    return cv2.cvtColor(np.ascontiguousarray(linear, np.float32), cv2.COLOR_LRGB2Lab)
