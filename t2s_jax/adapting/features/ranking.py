"""The target images whose labels would teach the model most."""

import cv2
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import entr, softmax

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.formats.sizes import fitted_size, resize_image
from t2s_jax.inference.segmenter import Segmenter, without_mirroring
from t2s_jax.progress import Progress

MOST_CANDIDATES, REDUCED_SIZE = 64, (224, 224)
"""So many images are looked at, reduced to fit this size."""


def worth_labelling(
    segmenter: Segmenter, target: Dataset, labelled: Dataset | None = None, count: int = 5
) -> list[str]:
    reduced = without_mirroring(segmenter)
    reduced.size = tuple(max(side, 32) for side in fitted_size(segmenter.size, REDUCED_SIZE))
    names, doubts, layouts = _predict_reduced(target, reduced, "ranking the target")
    known = _predict_reduced(labelled, reduced, "ranking the labelled")[2] if labelled else layouts[:0]
    return [names[i] for i in doubtful_and_unlike(doubts, layouts, known, count)]


def doubtful_and_unlike(doubts: np.ndarray, layouts: np.ndarray, known: np.ndarray, count: int) -> list[int]:
    """Takes in turn the one with most doubt times distance from the `known` layouts and those taken."""
    chosen: list[int] = []
    while len(chosen) < count:
        taken = np.concatenate([known, layouts[chosen]])
        distance = cdist(layouts, taken).min(1) if len(taken) else np.ones(len(layouts))
        if not distance.any():
            break
        chosen.append(int(np.where(distance > 0, doubts * distance, -1).argmax()))
    return chosen


def _predict_reduced(
    dataset: Dataset, reduced: Segmenter, title: str
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Some images' names, the mean entropy of each one's prediction, and where it sees which class."""
    indices, doubts, layouts = evenly_spaced(range(len(dataset)), MOST_CANDIDATES), [], []
    for index in Progress(title, len(indices), unit="image").track(indices):
        image = dataset[index].image
        probability = softmax(reduced.logits(resize_image(image, fitted_size(image.shape, reduced.size))), -1)
        doubts.append(entr(probability).sum(-1).mean())
        planes = np.moveaxis(probability, -1, 0)
        layouts.append(np.ravel([cv2.resize(x, (4, 4), interpolation=cv2.INTER_AREA) for x in planes]))
    return [dataset.names[index] for index in indices], np.array(doubts), np.array(layouts)
