"""mIoU, from one confusion matrix over a whole split."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from t2s_jax.datasets.label_spaces import CLASSES, NOT_IN_13, NOT_IN_16
from t2s_jax.inference.counting import confusion_matrix as confusion_matrix


def evenly_spaced(indices: Sequence[int], most: int) -> list[int]:
    count = min(most, len(indices))
    return [indices[i * len(indices) // count] for i in range(count)]


def class_ious(confusion: np.ndarray) -> np.ndarray:
    """In percent, or NaN. A further column counts the pixels that were predicted as no class."""
    hits = np.diag(confusion)
    unions = confusion.sum(0)[: len(hits)] + confusion.sum(1) - hits
    return np.divide(100 * hits, unions, out=np.full(len(hits), np.nan), where=unions > 0)


def mean_iou(confusion: np.ndarray) -> float | None:
    return float(np.nanmean(class_ious(confusion))) if confusion.any() else None


def summarise(
    confusion: np.ndarray, classes: Sequence[str], source_pixels: np.ndarray | None = None
) -> dict[str, Any]:
    """IoU and Dice in percent. A class that is neither labelled nor predicted has none, and is in no mean."""
    shares = dict(zip(classes, class_ious(confusion).tolist(), strict=False))
    iou = {name: None if np.isnan(x) else x for name, x in shares.items()}
    dice = {name: None if x is None else 200 * x / (100 + x) for name, x in iou.items()}
    absent = [name for name, pixels in zip(classes, confusion.sum(1), strict=False) if not pixels]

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
    known = [x for x in dice.values() if x is not None]
    summary["mean_dice"] = float(np.mean(known)) if known else None
    return summary | {"iou": iou, "dice": dice, "absent_classes": absent}


def headline(summary: dict[str, Any]) -> str:
    """Results on SYNTHIA are published for 16 and 13 classes, so those show where they apply."""
    subsets = [f"{n} classes {miou:.2f}" for n in (16, 13) if (miou := summary.get(f"miou_{n}")) is not None]
    return ", ".join([f"mIoU {summary['miou']:.2f}", *subsets])
