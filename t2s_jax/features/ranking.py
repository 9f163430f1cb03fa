"""The target images whose labels would teach the model most."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import entr, softmax

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.formats.sizes import fitted_size, resize_image
from t2s_jax.inference.segmenter import Segmenter, without_mirroring
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map

REDUCED_SIZE = (168, 168)
"""Images are looked at reduced to fit this."""
RANKED_IMAGES = 100
"""A larger target is sampled."""


class Ranking(NamedTuple):
    least_certain: list[int]
    """All the target's indices."""
    worth_labelling: list[str]


def rank_target(
    segmenter: Segmenter, target: Dataset, labelled: Dataset | None = None, count: int = 5
) -> Ranking:
    reduced = without_mirroring(segmenter)
    reduced.size = tuple(max(side, 32) for side in fitted_size(segmenter.size, REDUCED_SIZE))
    doubts, layouts = _predict_reduced(target, reduced, "ranking the target")
    known = _predict_reduced(labelled, reduced, "ranking the labelled")[1] if labelled else layouts[:0]
    names = [target.names[i] for i in doubtful_and_unlike(doubts, layouts, known, count)]
    return Ranking(np.argsort(-doubts, kind="stable").tolist(), names)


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


def _predict_reduced(dataset: Dataset, reduced: Segmenter, title: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean entropy of each image's prediction, and where it sees which class."""

    def measure(index: int) -> tuple[float, np.ndarray]:
        image = dataset[index].image
        probability = softmax(reduced.logits(resize_image(image, fitted_size(image.shape, reduced.size))), -1)
        planes = np.moveaxis(probability, -1, 0)
        layout = np.ravel([cv2.resize(x, (4, 4), interpolation=cv2.INTER_AREA) for x in planes])
        return entr(probability).sum(-1).mean(), layout

    first = measure(0)  # alone, so that the threads do not each compile
    others = Progress(title, len(dataset), 1, unit="image").track(
        parallel_map(measure, range(1, len(dataset)))
    )
    doubts, layouts = zip(first, *others, strict=True)
    return np.array(doubts), np.array(layouts)
