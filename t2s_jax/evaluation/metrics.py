"""mIoU, from one confusion matrix over a whole split."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.label_spaces import CLASSES, NOT_IN_13, NOT_IN_16
from t2s_jax.evaluation.inference import Segmenter
from t2s_jax.evaluation.pictures import Row, prediction_row
from t2s_jax.evaluation.tiles import classes_of
from t2s_jax.progress import Progress, parallel_map

SHOWN_IMAGES = 4


def confusion_matrix(label: np.ndarray, prediction: np.ndarray, class_count: int) -> np.ndarray:
    """int64 [label, prediction]. Matrices of several images add up."""
    counted = label != IGNORE
    pairs = label[counted].astype(np.int64) * class_count + prediction[counted]
    return np.bincount(pairs, minlength=class_count**2).reshape(class_count, class_count)


def evenly_spaced(indices: Sequence[int], most: int) -> list[int]:
    count = min(most, len(indices))
    return [indices[i * len(indices) // count] for i in range(count)]


def evaluate(segmenter: Segmenter, dataset: Dataset, indices: Sequence[int]) -> tuple[np.ndarray, list[Row]]:
    """The confusion matrix of some images at their labels' own size, and pictures of a few."""
    class_count, shown = len(segmenter.classes), evenly_spaced(indices, SHOWN_IMAGES)

    def one(index: int) -> tuple[np.ndarray, list[Row]]:
        image, label = dataset[index]
        assert label is not None
        prediction = classes_of(segmenter.bands(image, label.shape))
        rows = []
        if index in shown:
            rows.append(prediction_row(dataset.names[index], image, label, prediction, segmenter.classes))
        return confusion_matrix(label, prediction, class_count), rows

    confusion, rows = np.zeros((class_count, class_count), np.int64), []
    # Two threads a device: one decodes and counts while the other's image is on it.
    results = parallel_map(one, indices, workers=2 * len(segmenter.devices))
    for counts, some in Progress("evaluating", len(indices), unit="image").track(results):
        confusion += counts
        rows += some
    return confusion, rows


def summarise(
    confusion: np.ndarray, classes: Sequence[str], source_pixels: np.ndarray | None = None
) -> dict[str, Any]:
    """IoUs in percent. A class that is neither labelled nor predicted has none, and is in no mean."""
    hits = np.diag(confusion)
    unions = confusion.sum(0) + confusion.sum(1) - hits
    iou = {n: float(100 * h / u) if u else None for n, h, u in zip(classes, hits, unions, strict=True)}

    def mean(names: Iterable[str]) -> float | None:
        values = [value for name in names if (value := iou[name]) is not None]
        return float(np.mean(values)) if values else None

    summary: dict[str, Any] = {"miou": mean(classes)}
    for key, left_out in (("miou_16", NOT_IN_16), ("miou_13", NOT_IN_13)):
        subset = [name for name in CLASSES if name not in left_out]
        if set(subset) <= set(classes):
            summary[key] = mean(subset)
    if source_pixels is not None:
        learnable = [i for i in np.argsort(source_pixels, kind="stable") if source_pixels[i] > 0]
        tail = [classes[i] for i in sorted(learnable[: len(learnable) // 2])]
        summary |= {"miou_tail": mean(tail), "tail_classes": tail}
    return summary | {"iou": iou}


def headline(summary: dict[str, Any]) -> str:
    """Results on SYNTHIA are published for 16 and 13 classes, so those show where they apply."""
    subsets = [f"{n} classes {miou:.2f}" for n in (16, 13) if (miou := summary.get(f"miou_{n}")) is not None]
    return ", ".join([f"mIoU {summary['miou']:.2f}", *subsets])
