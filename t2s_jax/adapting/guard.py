"""Decides, without any label of the target, whether fine-tuning has ruined the model."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.metrics import class_ious, confusion_matrix
from t2s_jax.features.edges import Edges, has_fallen
from t2s_jax.formats.sizes import centred_resize
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map

TARGET_IMAGES = 8
LEAST_KEPT = 0.8
"""The adapted model must keep this share of each of the start's scores."""
LEAST_VARIETY, MOST_VARIETY = 0.5, 2.0
"""Its `variety` must stay within these multiples of the start's."""
_MOST_DRIFT = 0.02

SIGNS = {
    "source": "mIoU on held-out source images",
    "translated": "mIoU on held-out source images in the target's colours",
    "edges": "edge sign of the target's masks",
    "variety": "entropy of the target's class shares",
}


Translate = Callable[[np.ndarray, int], np.ndarray]
"""Takes an image and its number."""


class Probes(NamedTuple):
    """The images that both models are shown."""

    labelled: dict[str, list[tuple[np.ndarray, np.ndarray]]]
    """`source` and `translated`: images with their labels."""
    target: list[np.ndarray]
    cell: int


def probes_of(held_out: Dataset, target: list[np.ndarray], translate: Translate | None, cell: int) -> Probes:
    source = [
        (x, centred_resize(label, x.shape[:2]))
        for x, label in map(held_out.__getitem__, range(len(held_out)))
        if label is not None
    ]
    translated = [(translate(x, i), label) for i, (x, label) in enumerate(source) if target and translate]
    return Probes({"source": source, "translated": translated}, target, cell)


def signs_of(
    mask_of: Callable[[np.ndarray], np.ndarray], probes: Probes, classes: Sequence[str]
) -> dict[str, Any]:
    """The signs that the probes allow."""
    count = len(classes)
    images = [image for pairs in probes.labelled.values() for image, _ in pairs] + probes.target
    segmented = parallel_map(mask_of, images, workers=2)
    masks = iter([*Progress("checking the model", len(images), unit="image").track(segmented)])
    signs: dict[str, Any] = {
        name: _miou([(label, next(masks)) for _, label in pairs], count)
        for name, pairs in probes.labelled.items()
        if pairs
    }
    if of_target := list(masks):
        signs["edges"] = Edges(probes.target, of_target, probes.cell).sign(of_target)
        shares = np.mean([np.bincount(x.ravel(), minlength=count) / x.size for x in of_target], axis=0)
        signs["variety"] = float(entr(shares).sum())
        signs["class_shares"] = dict(zip(classes, shares.tolist(), strict=True))
    return signs


def verdict(
    start: dict[str, Any], adapted: dict[str, Any], aligned_to: np.ndarray | None = None
) -> dict[str, Any]:
    """The content of verdict.json. The adapted model is kept unless a sign shows a collapse.

    `aligned_to` [C] has the source's class shares, if the head start was held to those. Fine-tuning is not,
    and may undo that.
    """
    alarms = list(_alarms(start, adapted))
    if aligned_to is not None and "class_shares" in start:
        then, now = (
            np.abs([*each["class_shares"].values()] - aligned_to).sum() / 2 for each in (start, adapted)
        )
        if now - then > _MOST_DRIFT:
            alarms.append(
                f"the target's class shares went from {then:.0%} to {now:.0%} away from the source's"
            )
    reason = "; ".join(alarms) or "no sign shows a collapse"
    signs = {name: {"start": start[name], "adapted": adapted[name]} for name in start}
    return {"kept": "start" if alarms else "adapted", "reason": reason, "signs": signs}


def _alarms(start: dict[str, Any], adapted: dict[str, Any]) -> Iterator[str]:
    for name, meaning in SIGNS.items():
        if name not in start:
            continue
        then = start[name]
        now = adapted[name]
        if name == "edges":
            is_worse = has_fallen(then, now)
        elif name == "variety":  # any is a gain on none
            is_worse = then >= 0.01 and not LEAST_VARIETY <= now / then <= MOST_VARIETY
        else:
            is_worse = now < LEAST_KEPT * then
        if is_worse:
            yield f"the {meaning} went from {then:.3g} to {now:.3g}"


def _miou(pairs: Sequence[tuple[np.ndarray, np.ndarray]], class_count: int) -> float:
    """Over the classes that the first of the pairs hold, so that a stray pixel of another costs little."""
    confusion = np.sum([confusion_matrix(*pair, class_count) for pair in pairs], axis=0)
    held = confusion.sum(1) > 0
    return float(class_ious(confusion)[held].mean()) if held.any() else 0.0
