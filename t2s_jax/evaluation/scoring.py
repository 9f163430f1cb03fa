"""Sets predictions against a data set's labels, an image or a volume at a time."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError
from t2s_jax.evaluation.by_volume import volume_scores
from t2s_jax.inference.segmenter import Options, Segmenter
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map


class Scored(NamedTuple):
    name: str
    image: np.ndarray
    label: np.ndarray
    prediction: np.ndarray
    confusion: np.ndarray
    zoom: float = 1.0


def scored_images(
    segmenter: Segmenter, dataset: Dataset, indices: Sequence[int], options: Options = Options()
) -> Iterator[Scored]:
    """In order, and at the labels' own size. The slices or tiles of one file share its first one's zoom."""
    first_of = {dataset.files_of(index)[0]: index for index in reversed(range(len(dataset)))}

    @cache
    def zoom_of_first(index: int) -> float:
        return segmenter.zoom_for(dataset.stored(index).image, dataset.spacing(index), options)

    def one(index: int) -> Scored:
        image, label = dataset.stored(index)
        assert label is not None
        if (first := first_of[dataset.files_of(index)[0]]) == index or not segmenter.finds_zooms:
            zoom = segmenter.zoom_for(
                image, dataset.spacing(index) if segmenter.finds_zooms else None, options
            )
        else:
            zoom = zoom_of_first(first)
        return Scored(dataset.names[index], image, label, *segmenter.count(image, label, zoom), zoom)

    # An accelerator takes an image in less time than a core needs to decode one.
    threads_a_device = 2 if segmenter.devices[0].platform == "cpu" else 4
    results = parallel_map(one, indices, workers=threads_a_device * len(segmenter.devices))
    return Progress("evaluating", len(indices), unit="image").track(results)


def total_confusion(images: Iterable[Scored], class_count: int) -> np.ndarray:
    return sum((each.confusion for each in images), np.zeros((class_count, class_count), np.int64))


def tally(
    images: Iterator[Scored], dataset: Dataset, volumes: list[list[int]], class_count: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each image's confusion matrix, and each volume's scores. `images` come in the order of `volumes`."""
    confusions: list[np.ndarray] = []
    in_millimetres = has_spacings(dataset)

    def stacks() -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        for volume in volumes:
            slices = [next(images)[2:5] for _ in volume]
            confusions.extend(confusion for _, _, confusion in slices)
            if len({label.shape for label, _, _ in slices}) > 1:
                raise UserError(
                    f"The pages of {dataset.files_of(volume[0])[0]} differ in size. Save them apart."
                )
            yield np.array([each[0] for each in slices]), np.array([each[1] for each in slices]), volume[0]
        next(images, None)  # so that its progress ends

    def scores_of(stack: tuple[np.ndarray, np.ndarray, int]) -> np.ndarray:
        return volume_scores(*stack[:2], class_count, dataset.spacing(stack[2]) if in_millimetres else None)

    return confusions, list(parallel_map(scores_of, stacks()))


def has_spacings(dataset: Dataset) -> bool:
    """Distances are in one unit, so they are real only if every file states its pixels' size."""
    return all(dataset.spacing(volume[0]) for volume in dataset.volumes())
