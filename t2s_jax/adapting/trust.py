"""How far the target's masks can be trusted, judged without any of its labels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from scipy.special import entr

from t2s_jax.adapting.guard import LEAST_VARIETY, MOST_VARIETY
from t2s_jax.adapting.translations import LEAST_AGREEMENT, consensus_in, rivals_in
from t2s_jax.datasets.dataset import Dataset

_LEVELS = _GOOD, _DOUBTFUL, _POOR = ("good", "doubtful", "poor")
_LEAST_HELD_OUT = 50
_ONE_CLASS = 0.15
_NEAR, _FAR = 0.5, 0.65


class Limits(NamedTuple):
    """Masks are good if they reach either. `benchmarks/gap_study.py` fits them."""

    edges: float
    consensus: float


LIMITS = Limits(0.45, 65)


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
    pixels = datasets["source"].census().pixels.sum(0, dtype=int)
    evidence = Evidence(
        held_out,
        variety=float(signs["variety"] / entr(pixels / pixels.sum()).sum()),
        has_target_labels="labelled" in datasets,
        edges=signs["edges"],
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
    if evidence.edges is not None:
        findings.append(_by_fit(evidence, evidence.edges, limits))
    if evidence.rivals:
        first, second = evidence.rivals
        reason = f"Two readings, by {first} and by {second}, contradict each other. The report shows both."
        findings.append((_DOUBTFUL, f"{reason} Your first answers in `label` decide."))
    if evidence.variety is not None:
        findings += _by_variety(evidence.variety)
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


def _by_fit(evidence: Evidence, edges: float, limits: Limits) -> tuple[str, str]:
    """Many true borders lie on no edge, so where the edges do not settle it, the probes are asked."""
    worst = _DOUBTFUL if evidence.has_target_labels else _POOR
    if edges >= limits.edges:
        return _GOOD, f"The masks' borders follow the images closely: the edge sign is {edges:.2f}."
    if edges <= 0:
        return worst, "The masks' borders do not follow the images."
    loosely = f"The masks' borders follow the images only loosely: the edge sign is {edges:.2f}."
    if evidence.consensus is None or evidence.distance is None:
        return _DOUBTFUL, loosely
    agreement = (
        f"Probes that learnt the labelled images in other colours agree by {evidence.consensus:.0f} of 100."
    )
    if evidence.consensus < LEAST_AGREEMENT:
        return worst, f"The masks rest on a guess about the colours. {agreement} {loosely}"
    if evidence.distance > _NEAR:
        level = worst if evidence.distance > _FAR else _DOUBTFUL
        return level, f"The new images are unlike the labelled ones, even as translated. {loosely}"
    if evidence.consensus < limits.consensus:
        return _DOUBTFUL, f"The masks change with the colours. {agreement} {loosely}"
    return _GOOD, f"The new images look like the labelled ones, and colour hardly matters. {agreement}"


def _by_variety(variety: float) -> list[tuple[str, str]]:
    if variety < _ONE_CLASS:
        return [(_POOR, "The masks are nearly all of one class, unlike the labelled images'.")]
    if variety < LEAST_VARIETY:
        return [(_DOUBTFUL, "The masks hold far fewer objects than the labelled images. Some may be missed.")]
    if variety > MOST_VARIETY:
        return [
            (_DOUBTFUL, "Classes that are rare in the labelled images fill much of the masks. Check them.")
        ]
    return []
