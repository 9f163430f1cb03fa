"""Each image's score, and pictures of a few: some evenly spaced, and the worst."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.metrics import evenly_spaced, mean_iou
from t2s_jax.evaluation.scoring import Scored, scored_images, total_confusion
from t2s_jax.inference.pictures import Row, row_of
from t2s_jax.inference.segmenter import Segmenter

SHOWN_IMAGES = 4


class Gallery:
    def __init__(self, palette: np.ndarray, image_count: int) -> None:
        self._palette = palette
        self._shown = evenly_spaced(range(image_count), SHOWN_IMAGES)
        self.rows: list[Row] = []
        self.scores: list[float | None] = []
        self.zooms: list[float] = []
        self._worst: list[tuple[float, Row]] = []

    @property
    def worst(self) -> list[Row]:
        return [row for _, row in self._worst]

    def watch(self, images: Iterable[Scored]) -> Iterator[Scored]:
        """Passes the images on, and draws some."""
        for position, each in enumerate(images):
            self.scores.append(score := mean_iou(each.confusion))
            self.zooms.append(each.zoom)
            if position in self._shown:
                self.rows.append(self._row(each, each.name))
            if score is not None and (len(self._worst) < SHOWN_IMAGES or score < self._worst[-1][0]):
                self._worst.append((score, self._row(each, f"{each.name}, mIoU {score:.1f}")))
                self._worst = sorted(self._worst, key=lambda entry: entry[0])[:SHOWN_IMAGES]
            yield each

    def _row(self, scored: Scored, title: str) -> Row:
        pictures = {"image": scored.image, "label": scored.label, "prediction": scored.prediction}
        return row_of(title, pictures, self._palette)


def evaluate(segmenter: Segmenter, dataset: Dataset, indices: Sequence[int]) -> tuple[np.ndarray, list[Row]]:
    """The confusion matrix of some images, and pictures of a few."""
    gallery = Gallery(segmenter.palette, len(indices))
    images = gallery.watch(scored_images(segmenter, dataset, indices))
    return total_confusion(images, len(segmenter.classes)), gallery.rows
