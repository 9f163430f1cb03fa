"""How far the target's masks can be trusted, judged without any of its labels."""

from typing import Any, NamedTuple

from ml_collections import ConfigDict
from scipy.special import entr

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.subset import whole_of
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.trial import FAR, LEAST_CONSENSUS, NEAR, Trials, consensus_of
from t2s_jax.features.viewing import COLOUR_RECIPES, recipe_of

_LEVELS = _GOOD, _DOUBTFUL, _POOR = ("good", "doubtful", "poor")
_LEAST_HELD_OUT = 50
_LEAST_VARIETY = 0.15
_MOST_VARIETY = 1.5


class Evidence(NamedTuple):
    """What cannot be measured is None."""

    held_out: float | None
    """mIoU on source images that were not trained on."""
    distance: float | None = None
    """From the target to the source, as the model was shown it."""
    consensus: float | None = None
    """On the target: the IoU between probes that were shown the source in different colours."""
    variety: float | None = None
    """The entropy of the class shares in the target's masks, over that in the source's labels."""
    has_target_labels: bool = False
    edges: float | None = None
    """The edge sign of a probe that was shown the source as the model was."""


def evidence_of(
    config: ConfigDict, store: FeatureStore, datasets: dict[str, Dataset], signs: dict[str, Any]
) -> Evidence:
    """`signs` are the guard's, of the model that is kept."""
    held_out = signs.get("source", signs.get("translated"))
    if "target" not in datasets:
        return Evidence(held_out)
    source = datasets["source"]
    # With the held-out images, the trials are those of the search, whose features are in the store.
    trials = Trials(config, store, whole_of(source), datasets["target"])
    shown = trials.signs(recipe_of(config))
    consensus = None
    if shown.distance <= NEAR:
        consensus = consensus_of([*trials.each(COLOUR_RECIPES.values())], len(config.classes))
    pixels = source.census().pixels.sum(0, dtype=int)
    variety = signs["variety"] / entr(pixels / pixels.sum()).sum()
    return Evidence(held_out, shown.distance, consensus, float(variety), "labelled" in datasets, shown.edges)


def trust_of(evidence: Evidence) -> dict[str, Any]:
    """The `level` is the worst that any sign gives. The `reasons` begin with the worst."""
    findings = [_by_held_out(evidence.held_out)]
    if evidence.distance is not None:
        findings.append(_by_distance(evidence.distance, evidence.has_target_labels))
    if evidence.consensus is not None:
        findings.append(_by_consensus(evidence.consensus))
    if evidence.edges is not None and evidence.edges <= 0 and not evidence.has_target_labels:
        findings.append((_POOR, "The masks' borders do not follow the images."))
    if evidence.variety is not None and evidence.variety < _LEAST_VARIETY:
        findings.append(
            (_POOR, "The target's masks are nearly all of one class, unlike the source's labels.")
        )
    if evidence.variety is not None and evidence.variety > _MOST_VARIETY:
        reason = "Classes that are rare in the source's labels fill much of the target's masks. Check them."
        findings.append((_DOUBTFUL, reason))
    findings.sort(key=lambda finding: -_LEVELS.index(finding[0]))
    return {
        "level": findings[0][0],
        "reasons": [reason for _, reason in findings],
        "evidence": evidence._asdict(),
    }


def _by_held_out(miou: float | None) -> tuple[str, str]:
    if miou is None:
        return _DOUBTFUL, "No source image was held out, so there is no score. Label more of them."
    score = f"On held-out source images the mIoU is {miou:.1f}"
    if miou < _LEAST_HELD_OUT:
        return _DOUBTFUL, f"{score}, so even the source is not learnt well."
    return _GOOD, f"{score}. Expect less on images of another kind."


def _by_distance(distance: float, has_target_labels: bool) -> tuple[str, str]:
    figure = f"Their distance is {distance:.2f}; up to {NEAR} is near, and over {FAR} is far."
    if distance <= NEAR:
        return _GOOD, f"The target looks like the source, as the model was shown it. {figure}"
    if distance <= FAR:
        return _DOUBTFUL, f"The target differs from the source, even as translated. {figure}"
    if has_target_labels:
        return _DOUBTFUL, f"The target is unlike the source, so the masks rest on --labelled. {figure}"
    return _POOR, f"The target is unlike the source, even as translated. {figure}"


def _by_consensus(iou: float) -> tuple[str, str]:
    figure = f"Probes that learnt the source in different colours agree on it by an IoU of {iou:.0f}"
    if iou < LEAST_CONSENSUS:
        return (
            _DOUBTFUL,
            f"The source does not settle the target's classes. {figure}, below {LEAST_CONSENSUS}.",
        )
    return _GOOD, f"The target's classes do not depend on colour. {figure}."
