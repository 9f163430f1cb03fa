"""mIoU, from one confusion matrix over a whole split."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.label_spaces import CLASSES, NOT_IN_13, NOT_IN_16


def confusion_matrix(label: np.ndarray, prediction: np.ndarray, class_count: int) -> np.ndarray:
    """int64 [label, prediction]. Matrices of several images add up."""
    counted = label != IGNORE
    pairs = label[counted].astype(np.int64) * class_count + prediction[counted]
    return np.bincount(pairs, minlength=class_count**2).reshape(class_count, class_count)


def evenly_spaced(indices: Sequence[int], most: int) -> list[int]:
    count = min(most, len(indices))
    return [indices[i * len(indices) // count] for i in range(count)]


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
