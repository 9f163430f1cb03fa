"""How far the target's masks can be trusted, judged without any of its labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from scipy.special import entr

from t2s_jax.adapting.translations import consensus_in, rivals_in
from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.features.edges import Edges
from t2s_jax.models.dinov2 import PATCH

_LEVELS = _GOOD, _DOUBTFUL, _POOR = ("good", "doubtful", "poor")
_MEASURED_IMAGES = 16
NEAR, FAR, LEAST_CONSENSUS = 0.5, 0.65, 45
_LEAST_HELD_OUT = 50
_LEAST_VARIETY = 0.15
_MOST_VARIETY = 1.5


class Limits(NamedTuple):
    distance: float
    """The most at which masks can be good."""
    edges: float
    """The least share of the source labels' edge sign."""


LIMITS = Limits(0.5, 0.7)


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
    """The edge sign of the model's masks of the target."""
    source_edges: float | None = None
    """That of the source's own labels."""
    rivals: Sequence[str] = ()
    """Two translations that contradict each other, and do equally well."""


def evidence_of(
    datasets: dict[str, Dataset],
    signs: dict[str, Any],
    candidates: dict[str, dict[str, float]],
) -> Evidence:
    """`signs` are the guard's, of the model that is kept. `candidates` are the search's, if there was one."""
    held_out = signs.get("source", signs.get("translated"))
    if "target" not in datasets:
        return Evidence(held_out)
    source = datasets["source"]
    pixels = source.census().pixels.sum(0, dtype=int)
    examples = [source[index] for index in thinned(range(len(source)), _MEASURED_IMAGES)]
    labels = [each.label for each in examples if each.label is not None]
    evidence = Evidence(
        held_out,
        variety=float(signs["variety"] / entr(pixels / pixels.sum()).sum()),
        has_target_labels="labelled" in datasets,
        edges=signs["edges"],
        source_edges=Edges([each.image for each in examples], labels, PATCH).sign(labels),
    )
    if not candidates:
        return evidence
    distance = min(each["distance"] for each in candidates.values() if each["share"])
    return evidence._replace(
        distance=distance, consensus=consensus_in(candidates), rivals=rivals_in(candidates)
    )


def trust_of(evidence: Evidence, limits: Limits = LIMITS) -> dict[str, Any]:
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
