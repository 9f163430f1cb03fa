"""Fits the correction to the answers, by kernel logistic regression."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg, optimize
from scipy.special import softmax

from t2s_jax.arithmetic import ceil_div
from t2s_jax.labelling.scenes import Points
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

_BASIS_POINTS, _POINTS_A_CALL = 6000, 2048
_COLOUR_WIDTH = 3
"""Of the kernel, in each colour value's spreads."""
_PENALTIES, _LEANING = (0.3, 1.2, 5.0, 20.0), 0.5
"""On the weights. Cross-validation chooses one, and leans to the larger by this much for each factor of e."""
_CAUTION = 2000
"""Over the squared number of answers, it is the least penalty: on a few, cross-validation is a lottery."""
_FOLDS, _VALIDATED_POINTS = 3, 360
_GAIN_PENALTY, _JITTER = 8.0, 0.05
_AT_RANDOM = 0.2
"""The share of answers that the likelihood allows to be random, so that slips do little harm."""
_ITERATIONS, _GAIN_STEP = 60, 0.2
"""The gain is fitted in units of its step, so that its slope is like the weights'."""

_kernel, _kernel_sums, _prior_of = jax.jit(kernel), jax.jit(kernel_sums), jax.jit(prior_of, static_argnums=1)


class Space(NamedTuple):
    """In which points are compared."""

    mean: np.ndarray
    basis: np.ndarray
    colour_scale: np.ndarray

    @staticmethod
    def of(points: Points) -> "Space":
        """The features' principal components, and the colours' spreads."""
        features = points.features[:: ceil_div(len(points.features), _BASIS_POINTS)].astype(np.float32)
        mean, width = features.mean(0), features.shape[1]
        features -= mean
        _, vectors = linalg.eigh(features.T @ features, subset_by_index=(max(width - REDUCED, 0), width - 1))
        basis = np.pad(vectors, ((0, 0), (0, REDUCED - vectors.shape[1])))
        return Space(mean, basis, _COLOUR_WIDTH * points.colours.std(0) + 1e-2)

    def descriptors(self, points: Points) -> Descriptors:
        reduced = (points.features - self.mean) @ self.basis
        units = reduced / (np.linalg.norm(reduced, axis=-1, keepdims=True) + 1e-6)
        return Descriptors(units, points.colours / self.colour_scale)


class Examples(NamedTuple):
    points: Points
    classes: np.ndarray
    weights: np.ndarray
    trusted: np.ndarray
    """bool. The user saw the mask and corrected it, so this is no slip."""


class _Problem(NamedTuple):
    gram: np.ndarray
    prior: np.ndarray
    wanted: np.ndarray
    """One-hot."""
    weights: np.ndarray
    at_random: np.ndarray
    log_class_weights: np.ndarray

    def at(self, rows: np.ndarray) -> "_Problem":
        by_point = {name: getattr(self, name)[rows] for name in ("prior", "wanted", "weights", "at_random")}
        return self._replace(gram=self.gram[np.ix_(rows, rows)], **by_point)


def fit_correction(space: Space, examples: Examples, class_weights: np.ndarray) -> Parameters:
    """`class_weights` are those that the model was trained with. They stay in its predictions."""
    answered, count, class_count = (
        space.descriptors(examples.points),
        len(examples.classes),
        len(class_weights),
    )
    problem = _Problem(
        np.asarray(_kernel(*[_in_blocks(answered)] * 2))[:count, :count],
        _prior(examples.points, class_count),
        np.eye(class_count)[examples.classes],
        examples.weights,
        np.where(examples.trusted, 0, _AT_RANDOM),
        np.log(class_weights),
    )
    penalty = _validated_penalty(problem.at(np.flatnonzero(~examples.trusted)[-_VALIDATED_POINTS:]))
    insistence = np.where(examples.trusted, penalty / _PENALTIES[0], 1)  # a stroke shows at any penalty
    gain, weights = _solve(problem._replace(weights=insistence * problem.weights), penalty)
    return _parameters(space, answered, weights, gain)


def _validated_penalty(problem: _Problem) -> float:
    """It is large where the model is mostly right or the answers are noisy, so that little changes."""
    rows = np.arange(len(problem.prior))
    if len(allowed := [each for each in _PENALTIES if each * len(rows) ** 2 >= _CAUTION]) < 2:
        return _PENALTIES[-1]

    def merit(penalty: float) -> float:
        total = _LEANING * np.log(penalty)
        for fold in range(_FOLDS):
            kept, held = rows[rows % _FOLDS != fold], rows[fold::_FOLDS]
            gain, weights = _solve(problem.at(kept), penalty)
            logits = gain * problem.prior[held] + problem.gram[np.ix_(held, kept)] @ weights
            total += np.log(_likelihoods(problem.at(held), logits)[0]).sum()
        return total

    return max(allowed, key=merit)


def _likelihoods(problem: _Problem, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each answer, and the slopes of their negative logarithms in the logits."""
    probabilities = softmax(logits - problem.log_class_weights, -1)
    meant = (1 - problem.at_random) * (probabilities * problem.wanted).sum(-1) + 1e-300
    likelihoods = meant + problem.at_random / logits.shape[1]
    return likelihoods, (meant / likelihoods)[:, None] * (probabilities - problem.wanted)


def _solve(problem: _Problem, penalty: float) -> tuple[float, np.ndarray]:
    """The gain, and the points' weights."""
    # With K = L Lᵀ and L w for the sums, the penalty is on |w|², for which L-BFGS needs few steps.
    root = linalg.cholesky(problem.gram + _JITTER * np.eye(len(problem.gram), dtype=np.float32), lower=True)

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        extra_gain, whitened = values[0] * _GAIN_STEP, values[1:].reshape(problem.wanted.shape)
        likelihoods, slopes = _likelihoods(
            problem, (1 + extra_gain) * problem.prior + root @ whitened.astype(np.float32)
        )
        slopes *= problem.weights[:, None]
        of_gain = ((slopes * problem.prior).sum() + 2 * _GAIN_PENALTY * extra_gain) * _GAIN_STEP
        of_weights = root.T @ slopes.astype(np.float32) + 2 * penalty * whitened
        penalties = _GAIN_PENALTY * extra_gain**2 + penalty * np.square(whitened).sum()
        return penalties - problem.weights @ np.log(likelihoods), np.append(of_gain, of_weights)

    options = {"maxiter": _ITERATIONS, "ftol": 1e-5}
    values = optimize.minimize(
        loss, np.zeros(1 + problem.wanted.size), (), "L-BFGS-B", True, options=options
    ).x
    return 1 + values[0] * _GAIN_STEP, linalg.solve_triangular(
        root.T, values[1:].reshape(problem.wanted.shape)
    )


def no_correction(space: Space, class_count: int) -> Parameters:
    nowhere = Descriptors(np.zeros((1, REDUCED)), np.zeros((1, COLOURS)))
    return _parameters(space, nowhere, np.zeros((1, class_count)), 1.0)


def _parameters(space: Space, answered: Descriptors, weights: np.ndarray, gain: float) -> Parameters:
    params = (
        space._asdict()
        | _in_blocks(answered)._asdict()
        | {"weights": _padded(weights, BLOCK), "gain": [gain]}
    )
    return {name: np.asarray(each, np.float32) for name, each in params.items()}


def probabilities_of(
    points: Points, descriptors: Descriptors, correction: Parameters, class_count: int
) -> np.ndarray:
    """[N, C]. `descriptors` are the points', in the correction's space."""
    prior = _prior(points, class_count)
    answered = Descriptors(correction["features"], correction["colours"])
    parts = zip(
        *(_padded(x, _POINTS_A_CALL).reshape(-1, _POINTS_A_CALL, x.shape[1]) for x in descriptors),
        strict=True,
    )
    sums = [_kernel_sums(Descriptors(*part), answered, correction["weights"]) for part in parts]
    return softmax(correction["gain"] * prior + np.concatenate(sums)[: len(prior)], -1)


def _prior(points: Points, class_count: int) -> np.ndarray:
    parts = _padded(points.logits, _POINTS_A_CALL).reshape(-1, _POINTS_A_CALL, points.logits.shape[1])
    return np.concatenate([_prior_of(part, class_count) for part in parts])[: len(points.logits)]


def _padded(rows: np.ndarray, multiple: int) -> np.ndarray:
    return np.pad(rows.astype(np.float32), ((0, -len(rows) % multiple), (0, 0)))


def _in_blocks(descriptors: Descriptors) -> Descriptors:
    return Descriptors(*(_padded(each, BLOCK) for each in descriptors))
