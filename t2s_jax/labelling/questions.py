"""Which points to ask about, so that the model learns most."""

import numpy as np

_LEAST_DOUBT = 0.05
_RARITY_POWER = 0.25
_SHARPNESS = 2
_SMALLEST_BATCH = 5
_LARGEST_BATCH = 50


def batch_around(answers: int) -> range:
    """The numbers of the questions that are chosen together with this one. Early answers change most."""
    start = 0
    while (end := start + min(max(start // 6, _SMALLEST_BATCH), _LARGEST_BATCH)) <= answers:
        start = end
    return range(start, end)


def choose_points(
    probabilities: np.ndarray, features: np.ndarray, asked: np.ndarray, count: int, rng: np.random.Generator
) -> list[int]:
    """Points that are doubtful, of a rare class, and unlike those that were asked before.

    `probabilities` [N, C] and `features` [N, D] are the candidates', and `asked` [M, D] has features too.
    """
    second, first = np.partition(probabilities, -2)[:, -2:].T
    guesses = probabilities.argmax(-1)
    worth = (1 + _LEAST_DOUBT - (first - second)) * np.bincount(guesses)[guesses] ** -_RARITY_POWER
    distance = np.full(len(features), 2.0, np.float32)
    for start in range(0, len(asked), 256):
        distance = np.minimum(distance, 1 - (features @ asked[start : start + 256].T).max(1))
    chosen: list[int] = []
    for _ in range(count):
        chances = np.cumsum((worth * distance.clip(0)) ** _SHARPNESS + 1e-30)
        chosen.append(int(np.searchsorted(chances, rng.random() * chances[-1])))
        distance = np.minimum(distance, 1 - features @ features[chosen[-1]])
    return chosen
