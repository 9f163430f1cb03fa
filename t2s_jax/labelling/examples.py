"""What the correction is fitted to: answers, a few points of each stroke, and anchors."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from t2s_jax.labelling.learning import AT_RANDOM, Examples, Space, fit_correction, logits_of, no_correction
from t2s_jax.labelling.scenes import Points
from t2s_jax.models.correction import Descriptors, Parameters

_STROKE_POINTS = 6
_MOST_STROKE_POINTS = 600
_STROKE_WEIGHT = 3.0
"""In answers."""
_ANCHORS = 96
_ANCHOR_WEIGHT = 60.0


def correction_for(
    told: Sequence[tuple[Points, int, bool]],
    space: Space,
    pool: tuple[Points, Descriptors],
    class_weights: np.ndarray,
) -> Parameters:
    """`told` has the points of each answer, its class, and whether it is a stroke.

    Strokes lie only on errors, so by themselves they would say that the model is always wrong. Anchors are
    points of the `pool` that hold it to what it says without them.
    """
    one_hot = np.eye(len(class_weights))
    stroke_count = sum(is_stroke for _, _, is_stroke in told)
    most = int(np.clip(_MOST_STROKE_POINTS // max(stroke_count, 1), 1, _STROKE_POINTS))
    answers = []
    strokes = []
    for number, (points, index, is_stroke) in enumerate(told):
        if is_stroke:
            strokes.append(_examples(points.at(slice(most)), one_hot[index], _STROKE_WEIGHT, number))
        else:
            answers.append(_examples(points, one_hot[index], 1.0, number))
    correction = no_correction(space, len(class_weights))
    if answers:
        correction = fit_correction(space, Examples.joined(answers), class_weights)
    if strokes:
        anchors = _anchors(pool, correction, class_weights)
        correction = fit_correction(space, Examples.joined([*answers, *strokes, anchors]), class_weights)
    return correction


def _examples(points: Points, wanted: np.ndarray, weight: float, number: int) -> Examples:
    each = np.ones(len(points.xy))
    return Examples(
        points, each[:, None] * wanted, each * weight / len(each), each * AT_RANDOM, each * number
    )


def _anchors(pool: tuple[Points, Descriptors], correction: Parameters, class_weights: np.ndarray) -> Examples:
    logits = logits_of(*pool, correction, len(class_weights))
    probabilities = softmax(logits - np.log(class_weights), -1)
    chances = 1.02 - softmax(logits, -1).max(-1)
    rows = np.random.default_rng(0).choice(len(logits), _ANCHORS, p=chances / chances.sum())
    each = np.ones(_ANCHORS)
    return Examples(pool[0].at(rows), probabilities[rows], each * _ANCHOR_WEIGHT / _ANCHORS, 0 * each, -each)
