"""Sets predictions against a data set's labels, an image at a time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.inference import Segmenter
from t2s_jax.evaluation.metrics import confusion_matrix
from t2s_jax.evaluation.tiles import classes_of
from t2s_jax.progress import Progress
from t2s_jax.threads import parallel_map


class Scored(NamedTuple):
    name: str
    image: np.ndarray
    label: np.ndarray
    prediction: np.ndarray
    confusion: np.ndarray


def scored_images(segmenter: Segmenter, dataset: Dataset, indices: Sequence[int]) -> Iterator[Scored]:
    """In order, and at the labels' own size."""

    def one(index: int) -> Scored:
        image, label = dataset[index]
        assert label is not None
        prediction = classes_of(segmenter.bands(image, label.shape))
        confusion = confusion_matrix(label, prediction, len(segmenter.classes))
        return Scored(dataset.names[index], image, label, prediction, confusion)

    # Two threads a device: one decodes and counts while the other's image is on it.
    results = parallel_map(one, indices, workers=2 * len(segmenter.devices))
    return Progress("evaluating", len(indices), unit="image").track(results)


def total_confusion(images: Iterable[Scored], class_count: int) -> np.ndarray:
    return sum((each.confusion for each in images), np.zeros((class_count, class_count), np.int64))
