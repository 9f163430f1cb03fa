"""What the correction is fitted to: answers, a few points of each stroke, and anchors."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from t2s_jax.labelling.learning import Examples, Space, fit_correction, logits_of, no_correction
from t2s_jax.labelling.scenes import Points
from t2s_jax.models.correction import Descriptors, Parameters

_ANSWERS_AT_RANDOM = 0.35
"""The share of answers that the likelihood allows to be random, so that slips do little harm."""
_STROKES_AT_RANDOM = 0.2
_STROKE_POINTS = 6
_MOST_STROKE_POINTS = 600
_STROKE_WEIGHT = 3.0
"""All weights are counted in answers."""
_ADDED_CLASS_WEIGHT = 5.0
"""A stroke of an added class weighs this for each of the first few: one stays local, and five generalise."""
_ADDED_CLASS_STROKES = 5
_ANCHORS = 220
_ANCHORS_WEIGHT = 60.0
_ANCHORS_WEIGHT_A_STROKE = 8.0
_LEAST_DOUBT = 0.5
"""It is added to each point's doubt, in proportion to which anchors are drawn."""


class Answered(NamedTuple):
    """An answer or a stroke."""

    points: Points
    class_index: int
    is_stroke: bool


def correction_for(
    answered: Sequence[Answered], space: Space, pool: tuple[Points, Descriptors], class_weights: np.ndarray
) -> Parameters:
    """Strokes lie only on errors, so by themselves they would say that the model is always wrong.

    Anchors are points of the `pool` that hold it to what it says without the strokes.
    """
    one_hot = np.eye(len(class_weights))
    strokes_of = Counter(each.class_index for each in answered if each.is_stroke)
    most = int(np.clip(_MOST_STROKE_POINTS // max(strokes_of.total(), 1), 1, _STROKE_POINTS))
    answers = []
    strokes = []
    for number, (points, index, is_stroke) in enumerate(answered):
        if not is_stroke:
            answers.append(_examples(points, one_hot[index], 1.0, _ANSWERS_AT_RANDOM, number))
        elif index < points.logits.shape[1]:
            strokes.append(
                _examples(points.at(slice(most)), one_hot[index], _STROKE_WEIGHT, _STROKES_AT_RANDOM, number)
            )
        else:
            weight = _ADDED_CLASS_WEIGHT * min(strokes_of[index], _ADDED_CLASS_STROKES)
            strokes.append(_examples(points.at(slice(most)), one_hot[index], weight, 0.0, number))
    correction = no_correction(space, len(class_weights))
    penalty = None
    if answers:
        correction, penalty = fit_correction(space, Examples.joined(answers), class_weights)
    if not strokes:
        return correction
    if _STROKE_WEIGHT * len(strokes) > len(answers):
        penalty = None  # a few strokes must not change it, since that changes every mask
    anchors = _anchors(
        pool, correction, class_weights, _ANCHORS_WEIGHT + _ANCHORS_WEIGHT_A_STROKE * len(strokes)
    )
    return fit_correction(space, Examples.joined([*answers, *strokes, anchors]), class_weights, penalty)[0]


def _examples(points: Points, wanted: np.ndarray, weight: float, at_random: float, number: int) -> Examples:
    each = np.ones(len(points.xy))
    return Examples(
        points, each[:, None] * wanted, each * weight / len(each), each * at_random, each * number
    )


def _anchors(
    pool: tuple[Points, Descriptors], correction: Parameters, class_weights: np.ndarray, weight: float
) -> Examples:
    logits = logits_of(*pool, correction, len(class_weights))
    chances = 1 - softmax(logits, -1).max(-1) + _LEAST_DOUBT
    rows = np.random.default_rng(0).choice(len(logits), _ANCHORS, p=chances / chances.sum())
    return _examples(pool[0].at(rows), softmax(logits[rows] - np.log(class_weights), -1), weight, 0.0, -1)
