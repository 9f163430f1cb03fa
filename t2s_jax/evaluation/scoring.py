"""Sets predictions against a data set's labels, an image at a time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map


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
        return Scored(dataset.names[index], image, label, *segmenter.count(image, label))

    # An accelerator takes an image in less time than a core needs to decode one.
    threads_a_device = 2 if segmenter.devices[0].platform == "cpu" else 4
    results = parallel_map(one, indices, workers=threads_a_device * len(segmenter.devices))
    return Progress("evaluating", len(indices), unit="image").track(results)


def total_confusion(images: Iterable[Scored], class_count: int) -> np.ndarray:
    return sum((each.confusion for each in images), np.zeros((class_count, class_count), np.int64))
