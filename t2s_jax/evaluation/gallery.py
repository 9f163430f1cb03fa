"""Pictures of a few of the images that are being scored."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.inference import Segmenter
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.evaluation.pictures import Row, prediction_row
from t2s_jax.evaluation.scoring import Scored, scored_images, total_confusion

SHOWN_IMAGES = 4


class Gallery:
    def __init__(self, classes: Sequence[str], image_count: int) -> None:
        self._classes, self._shown = classes, evenly_spaced(range(image_count), SHOWN_IMAGES)
        self.rows: list[Row] = []

    def watch(self, images: Iterable[Scored]) -> Iterator[Scored]:
        """Passes the images on, and draws some."""
        for position, each in enumerate(images):
            if position in self._shown:
                self.rows.append(
                    prediction_row(each.name, each.image, each.label, each.prediction, self._classes)
                )
            yield each


def evaluate(segmenter: Segmenter, dataset: Dataset, indices: Sequence[int]) -> tuple[np.ndarray, list[Row]]:
    """The confusion matrix of some images, and pictures of a few."""
    gallery = Gallery(segmenter.classes, len(indices))
    images = gallery.watch(scored_images(segmenter, dataset, indices))
    return total_confusion(images, len(segmenter.classes)), gallery.rows
