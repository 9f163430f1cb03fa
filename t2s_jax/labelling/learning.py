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
_GAIN_PENALTY, _WEIGHT_PENALTY, _JITTER = 8.0, 0.5, 0.05
_MISTAKES = 0.05
"""The share of answers that are expected to be slips."""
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


def fit_correction(space: Space, examples: Examples, class_weights: np.ndarray) -> Parameters:
    """`class_weights` are those that the model was trained with. They stay in its predictions."""
    answered, count = space.descriptors(examples.points), len(examples.classes)
    gram = np.asarray(_kernel(*[_in_blocks(answered)] * 2), float)[:count, :count]
    # With K = L Lᵀ and L w for the sums, the penalty is |w|², on which L-BFGS needs few steps.
    root = linalg.cholesky(gram + _JITTER * np.eye(count), lower=True).astype(np.float32)
    prior, wanted = _prior(examples.points, len(class_weights)), np.eye(len(class_weights))[examples.classes]

    def loss(values: np.ndarray, mistakes: np.ndarray) -> tuple[float, np.ndarray]:
        extra_gain, whitened = values[0] * _GAIN_STEP, values[1:].reshape(count, -1)
        logits = (1 + extra_gain) * prior + root @ whitened.astype(np.float32) - np.log(class_weights)
        probabilities = softmax(logits, -1)
        meant = (1 - mistakes) * (probabilities * wanted).sum(-1) + 1e-30
        likelihood = meant + mistakes / len(class_weights)
        slopes = (examples.weights * meant / likelihood)[:, None] * (probabilities - wanted)
        penalty = _GAIN_PENALTY * extra_gain**2 + _WEIGHT_PENALTY * np.square(whitened).sum()
        of_gain = ((slopes * prior).sum() + 2 * _GAIN_PENALTY * extra_gain) * _GAIN_STEP
        of_weights = root.T @ slopes.astype(np.float32) + 2 * _WEIGHT_PENALTY * whitened
        return penalty - examples.weights @ np.log(likelihood), np.append(of_gain, of_weights)

    values = np.zeros(1 + wanted.size)
    # Allowing for slips at once would dismiss each answer that contradicts a confident model.
    for mistakes in (np.zeros(count), np.where(examples.trusted, 0, _MISTAKES)):
        options = {"maxiter": _ITERATIONS, "ftol": 1e-6}
        values = optimize.minimize(loss, values, (mistakes,), "L-BFGS-B", jac=True, options=options).x
    weights = linalg.solve_triangular(root.T, values[1:].reshape(count, -1))
    return _parameters(space, answered, weights, 1 + values[0] * _GAIN_STEP)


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
