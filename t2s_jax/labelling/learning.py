"""Fits the correction to the answers, by kernel logistic regression."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, optimize
from scipy.special import log_softmax

from t2s_jax.arithmetic import ceil_div
from t2s_jax.labelling.scenes import Points, joined
from t2s_jax.models.correction import (
    BLOCK,
    COLOURS,
    REDUCED,
    Descriptors,
    Parameters,
    kernel,
    kernel_sums,
    prior_of,
)

_BASIS_POINTS = 6000
_POINTS_A_CALL = 2048
_COLOUR_WIDTH = 3
"""The colour kernel's width, in standard deviations of each colour value."""
_LEAST_COLOUR_WIDTH = 8.0
"""In grey levels. An empty channel has no spread, and dividing by that would drown the kernel in rounding."""
_PENALTIES = (0.3, 1.2, 5.0, 20.0)
"""Cross-validation chooses one of these penalties on the weights."""
_PENALTY_PRIOR = 1.0
"""A penalty that is e times as large starts this far ahead in log-likelihood."""
_CAUTION = 2000
"""The penalty is at least this over the answers' squared weight, since a few cannot validate it."""
_FOLDS = 3
_VALIDATED_POINTS = 480
_GAIN_PENALTY = 4.0
_JITTER = 0.05
_ITERATIONS, _GAIN_STEP = 60, 0.2
"""The gain is fitted in units of its step, so that its slope is like the weights'."""

_kernel = jax.jit(kernel)
_kernel_sums = jax.jit(kernel_sums)
_prior_of = jax.jit(prior_of, static_argnums=1)


class Space(NamedTuple):
    """The space in which points are compared."""

    mean: np.ndarray
    basis: np.ndarray
    colour_scale: np.ndarray

    @staticmethod
    def of(points: Points) -> "Space":
        """The features' principal components, and the colours' spreads."""
        features = points.features[:: ceil_div(len(points.features), _BASIS_POINTS)].astype(np.float32)
        mean = features.mean(0)
        width = features.shape[1]
        features -= mean
        _, vectors = linalg.eigh(features.T @ features, subset_by_index=(max(width - REDUCED, 0), width - 1))
        basis = np.pad(vectors, ((0, 0), (0, REDUCED - vectors.shape[1])))
        return Space(mean, basis, np.maximum(_COLOUR_WIDTH * points.colours.std(0), _LEAST_COLOUR_WIDTH))

    def descriptors(self, points: Points) -> Descriptors:
        reduced = (points.features - self.mean) @ self.basis
        units = reduced / (np.linalg.norm(reduced, axis=-1, keepdims=True) + 1e-6)
        return Descriptors(units, points.colours / self.colour_scale)


class Examples(NamedTuple):
    """Each has a row for each point."""

    points: Points
    wanted: np.ndarray
    """The classes' probabilities."""
    weights: np.ndarray
    at_random: np.ndarray
    """The chance that it is a slip."""
    answer: np.ndarray
    """The number of the answer or stroke that it is from, or -1 if it only holds the model to its guess."""

    @staticmethod
    def joined(some: list["Examples"]) -> "Examples":
        points, *facts = zip(*some, strict=True)
        return Examples(joined(list(points)), *map(np.concatenate, facts))


class _Problem(NamedTuple):
    gram: np.ndarray
    log_class_weights: np.ndarray
    prior: np.ndarray
    wanted: np.ndarray
    weights: np.ndarray
    at_random: np.ndarray
    answer: np.ndarray

    def at(self, rows: np.ndarray) -> "_Problem":
        return _Problem(self.gram[np.ix_(rows, rows)], self.log_class_weights, *(x[rows] for x in self[2:]))


def fit_correction(
    space: Space, examples: Examples, class_weights: np.ndarray, penalty: float | None = None
) -> tuple[Parameters, float]:
    """Also returns the penalty, which by default is validated.

    `class_weights` are those that the model was trained with. They stay in its predictions.
    """
    answered = space.descriptors(examples.points)
    count, class_count = examples.wanted.shape
    gram = np.asarray(_kernel(*[_in_blocks(answered)] * 2))[:count, :count]
    problem = _Problem(gram, np.log(class_weights), _prior(examples.points, class_count), *examples[1:])
    penalty = penalty or _validated_penalty(problem.at(np.arange(count)[-_VALIDATED_POINTS:]))
    gain, weights = _solve(problem, penalty)
    return _parameters(space, answered, weights, gain), penalty


def _validated_penalty(problem: _Problem) -> float:
    """It is large where the model is mostly right or the answers are noisy, so that little changes."""
    is_answer = problem.answer >= 0
    allowed = [each for each in _PENALTIES if each * problem.weights[is_answer].sum() ** 2 >= _CAUTION]
    if len(allowed) < 2:
        return _PENALTIES[-1]

    def merit(penalty: float) -> float:
        total = _PENALTY_PRIOR * np.log(penalty)
        for fold in range(_FOLDS):
            is_held = is_answer & (problem.answer % _FOLDS == fold)
            kept = np.flatnonzero(~is_held)
            held = np.flatnonzero(is_held)
            gain, weights = _solve(problem.at(kept), penalty)
            logits = gain * problem.prior[held] + problem.gram[np.ix_(held, kept)] @ weights
            total += problem.weights[held] @ np.log(_likelihoods(problem.at(held), logits)[0])
        return total

    return max(allowed, key=merit)


def _likelihoods(problem: _Problem, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each example, and the slopes of their negative logarithms in the logits."""
    logarithms = log_softmax(logits - problem.log_class_weights, -1)
    meant = (1 - problem.at_random) * np.exp((logarithms * problem.wanted).sum(-1)) + 1e-300
    likelihoods = meant + problem.at_random / logits.shape[1]
    return likelihoods, (meant / likelihoods)[:, None] * (np.exp(logarithms) - problem.wanted)


def _solve(problem: _Problem, penalty: float) -> tuple[float, np.ndarray]:
    """The gain, and the points' weights."""
    # With K = L Lᵀ and L w for the sums, the penalty is on |w|², for which L-BFGS needs few steps.
    root = linalg.cholesky(problem.gram + _JITTER * np.eye(len(problem.gram), dtype=np.float32), lower=True)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        extra_gain = values[0] * _GAIN_STEP
        whitened = values[1:].reshape(problem.wanted.shape)
        logits = (1 + extra_gain) * problem.prior + root @ whitened.astype(np.float32)
        likelihoods, slopes = _likelihoods(problem, logits)
        slopes *= problem.weights[:, None]
        of_gain = ((slopes * problem.prior).sum() + 2 * _GAIN_PENALTY * extra_gain) * _GAIN_STEP
        of_weights = root.T @ slopes.astype(np.float32) + 2 * penalty * whitened
        penalties = _GAIN_PENALTY * extra_gain**2 + penalty * np.square(whitened).sum()
        return penalties - problem.weights @ np.log(likelihoods), np.append(of_gain, of_weights)

    start = np.zeros(1 + problem.wanted.size)
    options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
    values = optimize.minimize(loss, start, method="L-BFGS-B", jac=True, options=options).x
    weights = linalg.solve_triangular(root.T, values[1:].reshape(problem.wanted.shape))
    return 1 + values[0] * _GAIN_STEP, weights


def no_correction(space: Space, class_count: int) -> Parameters:
    nowhere = Descriptors(np.zeros((1, REDUCED)), np.zeros((1, COLOURS)))
    return _parameters(space, nowhere, np.zeros((1, class_count)), 1.0)


def _parameters(space: Space, answered: Descriptors, weights: np.ndarray, gain: float) -> Parameters:
    params = space._asdict() | _in_blocks(answered)._asdict()
    params |= {"weights": _padded(weights, BLOCK), "gain": [gain]}
    return {name: np.asarray(each, np.float32) for name, each in params.items()}


def logits_of(
    points: Points, descriptors: Descriptors, correction: Parameters, class_count: int
) -> np.ndarray:
    """[N, C]. `descriptors` are the points', in the correction's space."""
    prior = _prior(points, class_count)
    answered = Descriptors(correction["features"], correction["colours"])
    parts = map(Descriptors, *map(_in_calls, descriptors))
    sums = [_kernel_sums(part, answered, correction["weights"]) for part in parts]
    return correction["gain"] * prior + np.concatenate(sums)[: len(prior)]


def _prior(points: Points, class_count: int) -> np.ndarray:
    priors = [_prior_of(part, class_count) for part in _in_calls(points.logits)]
    return np.concatenate(priors)[: len(points.logits)]


def _padded(rows: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(rows.astype(np.float32), ((0, -len(rows) % multiple), (0, 0)))


def _in_calls(rows: np.ndarray) -> np.ndarray:
    return _padded(rows, _POINTS_A_CALL).reshape(-1, _POINTS_A_CALL, rows.shape[1])


def _in_blocks(descriptors: Descriptors) -> Descriptors:
    return Descriptors(*(_padded(each, BLOCK) for each in descriptors))
