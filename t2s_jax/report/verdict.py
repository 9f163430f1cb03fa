"""What a report says first once `label` has saved: how good the masks are, and what to do next."""

from typing import Any, NamedTuple

_WORDS = ((85, "very good"), (70, "good"), (50, "rough"), (0, "poor"))
"""Each holds from this mIoU on."""
_ENOUGH_POINTS = 100
_ENOUGH_ANSWERS = 300


class Verdict(NamedTuple):
    words: str | None
    """None if nothing has been measured."""
    weakest: tuple[str, float] | None
    """A class, and its IoU."""
    next: str
    """`measure`, `teach`, `paint` or `predict`."""


def verdict_on(correction: dict[str, Any]) -> Verdict:
    """`correction` is the content of correction.json. Few test points yield to the scores on `val`."""
    estimate = correction["estimate"]
    scores = correction["scores"]
    is_measured = estimate["points"] >= _ENOUGH_POINTS
    if scores and not is_measured:
        miou = scores["miou"]
        by_class = scores["iou"]
    elif estimate["miou"]["value"] is not None:
        miou = estimate["miou"]["value"]
        by_class = {
            name: x["value"] for name, x in estimate["iou"].items() if name not in estimate["too_few"]
        }
    else:
        return Verdict(None, None, "measure")
    words = _in_words(miou)
    if not scores or is_measured:
        low, high = (_in_words(estimate["miou"][end]) for end in ("low", "high"))
        words = words if is_measured or low == high else f"between {low} and {high}"
    known = [(name, iou) for name, iou in by_class.items() if iou is not None]
    weakest = min(known, key=lambda each: each[1], default=None)
    if not scores and not is_measured:
        return Verdict(words, weakest, "measure")
    if miou >= _WORDS[1][0] and (weakest is None or weakest[1] >= _WORDS[2][0]):
        return Verdict(words, weakest, "predict")
    return Verdict(words, weakest, "teach" if correction["answers"] < _ENOUGH_ANSWERS else "paint")


def _in_words(miou: float) -> str:
    return next(words for least, words in _WORDS if miou >= least)
