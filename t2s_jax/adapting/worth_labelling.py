"""The target images whose labels would teach the model most."""

from copy import copy

import cv2
import numpy as np
from scipy.special import entr, softmax

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.inference import Segmenter
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.ops.sizes import fitted_size, resize_image
from t2s_jax.progress import Progress

MOST_CANDIDATES, GLANCE = 64, (224, 224)
"""So many images are looked at, reduced to fit this size."""


def worth_labelling(segmenter: Segmenter, target: Dataset, count: int = 5) -> list[str]:
    glancing = copy(segmenter)
    glancing.mirror = False
    glancing.size = tuple(max(side, 32) for side in fitted_size(segmenter.size, GLANCE))
    candidates, doubts, layouts = evenly_spaced(range(len(target)), MOST_CANDIDATES), [], []
    for index in Progress("ranking the target", len(candidates), unit="image").track(candidates):
        image = target[index].image
        probability = softmax(
            glancing.logits(resize_image(image, fitted_size(image.shape, glancing.size))), -1
        )
        doubts.append(entr(probability).sum(-1).mean())
        planes = np.moveaxis(probability, -1, 0)
        layouts.append(np.ravel([cv2.resize(x, (4, 4), interpolation=cv2.INTER_AREA) for x in planes]))
    return [
        target.names[candidates[i]] for i in doubtful_and_unlike(np.array(doubts), np.array(layouts), count)
    ]


def doubtful_and_unlike(doubts: np.ndarray, layouts: np.ndarray, count: int) -> list[int]:
    """Takes the most doubtful first, and then each with most doubt times distance from those taken."""
    chosen, distance = list[int](), np.ones(len(doubts))
    for turn in range(min(count, len(doubts))):
        score = doubts * distance
        score[chosen] = -1
        chosen.append(int(score.argmax()))
        from_latest = np.linalg.norm(layouts - layouts[chosen[-1]], axis=1)
        distance = np.minimum(distance, from_latest) if turn else from_latest
    return chosen
