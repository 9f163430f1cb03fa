"""The score on the target, estimated from random test points.

Points are drawn in strata of guessed class and doubt, as in the accuracy assessment of maps. Each keeps the
chance that it had, so it still counts rightly in the strata of a later model.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_SURE = 0.9
_DRAWS, _INTERVAL = 1000, (4, 96)
"""Percentiles. In simulations those of 5 and 95 held the truth a little less than 90% of the time."""
_FOR_THE_GUESS, _FOR_THE_OTHERS, _FOR_NO_CLASS = 0.4, (0.08, 0.6), 0.02
"""A stratum's Dirichlet prior. That for the others varies between draws, so that an interval is wider the
more it rests on the prior."""
_LEAST_DOUBT = 0.04
_FEWEST_POINTS = 5
_GOLDEN = (5**0.5 - 1) / 2


class Frame(NamedTuple):
    """Uniformly random points of the target, from which the test points are drawn."""

    probabilities: np.ndarray
    areas: np.ndarray
    """The pixels that each stands for."""
    images: np.ndarray
    share_of_images: float
    """Of the target's, that have points here."""


class Tested(NamedTuple):
    probabilities: np.ndarray
    classes: np.ndarray
    """As answered. "Cannot tell" is the number of classes."""
    weights: np.ndarray


def draw_test_points(frame: Frame, numbers: range, seed: int) -> list[tuple[int, float]]:
    """Each number's row and weight. A stratum gets points by the root of its size times its doubt."""
    strata = _strata(frame.probabilities)
    doubt = 1 - frame.probabilities.max(-1)
    sizes = np.bincount(strata, frame.areas)
    shares = np.sqrt(np.bincount(strata, frame.areas * (doubt + _LEAST_DOUBT)))
    shares = shares / shares.sum()
    drawn = []
    for number in numbers:
        # Steps of the golden ratio from a random start keep each stratum close to its share.
        place = (np.random.default_rng([seed, 1]).random() + number * _GOLDEN) % 1
        stratum = min(int(np.searchsorted(np.cumsum(shares), place, "right")), len(shares) - 1)
        rows = np.flatnonzero(strata == stratum)
        chances = frame.areas[rows] / frame.areas[rows].sum()
        row = np.random.default_rng([seed, 2, number]).choice(rows, p=chances)
        drawn.append((int(row), float(sizes[stratum] / sizes.sum() / shares[stratum])))
    return drawn


def no_estimate(classes: Sequence[str]) -> dict[str, Any]:
    return {
        "points": 0,
        "miou": _unknown(),
        "iou": {name: _unknown() for name in classes},
        "too_few": list(classes),
    }


def estimate_of(frame: Frame, tested: Tested, classes: Sequence[str]) -> dict[str, Any]:
    """In percent, with 90% intervals. `too_few` names the classes with under five points."""
    count = len(classes)
    told = tested.classes < count
    if not told.any():
        return no_estimate(classes)
    rng = np.random.default_rng(0)
    guesses = tested.probabilities.argmax(-1)
    present = np.isin(np.arange(count), [*np.unique(frame.probabilities.argmax(-1)), *tested.classes])
    truths = rng.gamma(_priors(present, rng) + _effective_points(tested, count))
    truths /= truths.sum(-1, keepdims=True) + 1e-300
    pixels = (_stratum_sizes(frame, count, rng)[..., None] * truths[..., :count]).reshape(
        _DRAWS, count, 2, count
    )
    confusions = pixels.sum(2)
    hits = np.einsum("dcc->dc", confusions)
    ious = 100 * hits / (confusions.sum(1) + confusions.sum(2) - hits + 1e-300)
    points = [((guesses == index) | (tested.classes == index))[told].sum() for index in range(count)]
    return {
        "points": int(told.sum()),
        "miou": _summary(ious[:, present].mean(-1)),
        "iou": {name: _summary(ious[:, i]) if present[i] else _unknown() for i, name in enumerate(classes)},
        "too_few": [name for name, each in zip(classes, points, strict=True) if each < _FEWEST_POINTS],
    }


def _strata(probabilities: np.ndarray) -> np.ndarray:
    return 2 * probabilities.argmax(-1) + (probabilities.max(-1) >= _SURE)


def _priors(present: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[draws, strata, C + 1], for each stratum's true classes."""
    guessed = np.eye(len(present)).repeat(2, axis=0)
    others = (1 - guessed) * present / max(present.sum() - 1, 1)
    least, most = np.log(_FOR_THE_OTHERS)
    priors = _FOR_THE_GUESS * guessed + np.exp(rng.uniform(least, most, (_DRAWS, 1, 1))) * others
    return np.pad(priors, ((0, 0), (0, 0), (0, 1)), constant_values=_FOR_NO_CLASS)


def _effective_points(tested: Tested, class_count: int) -> np.ndarray:
    """[strata, C + 1]. Unequal weights count as fewer points: Kish's effective sample size."""
    strata = _strata(tested.probabilities)
    points = np.zeros((2 * class_count, class_count + 1))
    for stratum in np.unique(strata):
        weights = tested.weights[strata == stratum]
        effective = weights * weights.sum() / np.square(weights).sum()
        points[stratum] = np.bincount(tested.classes[strata == stratum], effective, class_count + 1)
    return points


def _stratum_sizes(frame: Frame, class_count: int, rng: np.random.Generator) -> np.ndarray:
    """[draws, strata]. They vary as far as the frame's images are only a sample of the target's."""
    _, images = np.unique(frame.images, return_inverse=True)
    by_image = np.zeros((images.max() + 1, 2 * class_count))
    np.add.at(by_image, (images, _strata(frame.probabilities)), frame.areas)
    resampled = 1 + np.sqrt(1 - frame.share_of_images) * (rng.exponential(size=(_DRAWS, len(by_image))) - 1)
    return resampled @ by_image


def _summary(draws: np.ndarray) -> dict[str, float]:
    low, high = np.percentile(draws, _INTERVAL).tolist()
    return {"value": float(np.median(draws)), "low": low, "high": high}


def _unknown() -> dict[str, float | None]:
    return {"value": None, "low": 0.0, "high": 100.0}
