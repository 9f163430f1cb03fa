"""What a stroke says of its own image: the pixels under the brush, and those like them that it reaches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cv2
import numpy as np

from t2s_jax.labelling.answers import Answer
from t2s_jax.labelling.scenes import Scene

_UNDER_THE_BRUSH, _BESIDE_IT = 80.0, 14.0
"""The most that is added to the logit of the stroke's class. The first outweighs anything else."""
_REACH = 0.08
"""Of the image's longer side: the standard deviation with which a stroke's effect falls off."""
_FEATURE_WIDTH, _COLOUR_WIDTH = 0.3, 14.0
"""In cosine distance, and in grey levels beyond the spread under the brush."""
_LEAST_STRENGTH = 0.1
_SAMPLED_POINTS = 24
_FRACTION_BITS = 4


class Painting(NamedTuple):
    """Both are [H, W], at the size at which the model sees the image."""

    classes: np.ndarray
    logits: np.ndarray
    """What is added to the logit of each pixel's class in `classes`."""

    def added_to(self, logits: np.ndarray, at: Any = ...) -> np.ndarray:
        """`logits` [..., C] are those of the pixels `at`."""
        is_its_class = self.classes[at][..., None] == np.arange(logits.shape[-1])
        return logits + is_its_class * self.logits[at][..., None]


def painting_of(strokes: Sequence[tuple[int, np.ndarray]]) -> Painting:
    """Each stroke is a class and its `reach`. Where two are equally strong, the later one counts."""
    painting = Painting(np.zeros(strokes[0][1].shape, np.uint8), np.zeros(strokes[0][1].shape, np.float32))
    for index, logits in strokes:
        painting.classes[(logits >= painting.logits) & (logits > 0)] = index
        np.maximum(painting.logits, logits, out=painting.logits)
    return painting


def reach(stroke: Answer, scene: Scene) -> np.ndarray:
    """float16 [H, W]: what it adds to its class's logit.

    Beside the brush, that is on connected pixels which the model gave the same class as those under it.
    """
    height, width = scene.fitted_size
    brush = _brushed(stroke, scene)
    guesses = scene.logits[:height, :width].argmax(-1)
    distance = cv2.distanceTransform((~brush).view(np.uint8), cv2.DIST_L2, 5) / (_REACH * max(height, width))
    strength = np.exp(-(distance**2) / 2 - _unlikeness(scene, brush))
    strength *= guesses == np.bincount(guesses[brush]).argmax()
    _, regions = cv2.connectedComponents(((strength > _LEAST_STRENGTH) | brush).view(np.uint8))
    strength *= np.isin(regions, np.unique(regions[brush]))
    return np.where(brush, _UNDER_THE_BRUSH, _BESIDE_IT * strength).astype(np.float16)


def sampled_points(stroke: Answer, scene: Scene) -> np.ndarray:
    """[N, 2] of (x, y) in the stored image: some that lie well within the brush, in a random order."""
    brush = _brushed(stroke._replace(radius=0.6 * stroke.radius), scene)
    places = np.random.default_rng(0).permutation(np.argwhere(brush))[:_SAMPLED_POINTS]
    return ((places + 0.5) * np.divide(scene.stored_size, scene.fitted_size)).astype(int)[:, ::-1]


def _brushed(stroke: Answer, scene: Scene) -> np.ndarray:
    """bool [H, W]. The path may leave the image and come back."""
    zoom = np.divide(scene.fitted_size, scene.stored_size)[::-1]
    path = (np.array(stroke.points) + 0.5) * zoom - 0.5
    fixed_point = np.rint(np.append(path, path[-1:], 0) * 2**_FRACTION_BITS).astype(np.int32)
    thickness = int(np.clip(round(2 * stroke.radius * zoom.mean()), 1, 2 * max(scene.fitted_size)))
    brush = np.zeros(scene.fitted_size, np.uint8)
    cv2.polylines(brush, [fixed_point], False, (1,), thickness, shift=_FRACTION_BITS)
    if not brush.any():  # the image has been replaced by a smaller one
        brush[tuple(np.rint(path[0][::-1]).astype(int).clip(0, np.subtract(brush.shape, 1)))] = 1
    return brush.view(bool)


def _unlikeness(scene: Scene, brush: np.ndarray) -> np.ndarray:
    """[H, W]: 0 for a pixel with the features and the colour of those under the brush."""
    height, width = brush.shape
    features = scene.features - scene.features.mean((0, 1))
    features /= np.linalg.norm(features, axis=-1, keepdims=True) + 1e-6
    padded = np.zeros(scene.pixels.shape[:2], np.float32)
    padded[:height, :width] = brush
    painted = np.tensordot(
        cv2.resize(padded, features.shape[1::-1], interpolation=cv2.INTER_AREA), features, 2
    )
    cosines = cv2.resize(features @ (painted / (np.linalg.norm(painted) + 1e-9)), padded.shape[::-1])[
        :height, :width
    ]
    by_features = np.maximum(np.median(cosines[brush]) - cosines, 0) / _FEATURE_WIDTH
    colours = cv2.GaussianBlur(scene.pixels[:height, :width].astype(np.float32), (0, 0), 1)
    gaps = np.sqrt(np.square(colours - np.median(colours[brush], 0)).mean(-1))
    by_colour = gaps / (_COLOUR_WIDTH + np.median(gaps[brush]))
    return (by_features**2 + by_colour**2) / 2
