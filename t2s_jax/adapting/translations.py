"""Finds, without the target's labels, how the source should be shown to look most like the target.

Colours and zooms are chosen in one way: a probe is fitted for each candidate, and those are kept whose probes
do about as well on the target as the leader's, and agree with it.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.adapting.rules import Choice
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.trial import Signs, Trials, agreement_of
from t2s_jax.features.viewing import FEW_CLASSES, Recipe
from t2s_jax.runtime.progress import Progress

_Name = TypeVar("_Name")

CANDIDATES = {"itself": Recipe()} | {
    name: Recipe((name,), 1) for name in ("fda", "histogram", "transport", "recolour", "inverse")
}
_SMALLER = 0.6
_LARGER = 1.6


class Rule(NamedTuple):
    distance_weight: float = 1.0
    """A candidate's merit is its edge sign, less this many times its distance."""
    margin: float = 0.05
    """Those whose merit is within this of the leader's do about as well."""


RULE = Rule()
LEAST_AGREEMENT = 15
"""Masks contradict each other if their IoU is lower."""
_TIE = 0.01
_SETTLED_AGREEMENT = 45


class Search(NamedTuple):
    choices: list[Choice]
    candidates: dict[str, dict[str, float]]
    """Each one's `distance`, `edges`, `agreement` with the leader, and `share` of the views."""


def find_translations(
    config: ConfigDict, store: FeatureStore, datasets: dict[str, Dataset], zooms: bool
) -> Search:
    trials = Trials(config, store, datasets["source"], datasets["target"])
    progress = Progress("trying translations", len(CANDIDATES), unit="candidate")
    colours = dict(zip(CANDIDATES, progress.track(trials.each(CANDIDATES.values())), strict=True))
    names = kept_of(colours)
    search = Search([_colour_choice(names)], _entries(colours, names))
    if zooms:
        by_zoom = _zoom_trials(trials, CANDIDATES[names[0]], colours[names[0]])
        kept = sorted({1.0, *kept_of(by_zoom)})
        search.choices.append(_zoom_choice(kept))
        search.candidates.update({f"zoom {z:g}": x for z, x in _entries(by_zoom, kept).items() if z != 1})
    search.choices.extend(_head_choices(config, consensus_in(search.candidates)))
    return search


def kept_of(signs: Mapping[_Name, Signs], rule: Rule = RULE) -> list[_Name]:
    """The leader first. One that contradicts it stays only if the signs cannot tell the two apart."""
    merits = {name: _merit(each, rule) for name, each in signs.items()}
    ranked = sorted(merits, key=lambda name: -merits[name])

    def margin(name: _Name) -> float:
        return rule.margin if agreement_of(signs[name], signs[ranked[0]]) >= LEAST_AGREEMENT else _TIE

    return [name for name in ranked if merits[ranked[0]] - merits[name] <= margin(name)]


def consensus_in(candidates: Mapping[str, Mapping[str, float]]) -> float:
    """How well the other colours' probes agree with the leader's: the median IoU."""
    return float(np.median(sorted(candidates[name]["agreement"] for name in CANDIDATES)[:-1]))


def rivals_in(candidates: Mapping[str, Mapping[str, float]]) -> list[str]:
    """The leading colours and those that contradict them but were kept, or nothing."""
    kept = sorted((x for x in CANDIDATES if candidates[x]["share"]), key=lambda x: candidates[x]["agreement"])
    return [kept[-1], kept[0]] if candidates[kept[0]]["agreement"] < LEAST_AGREEMENT else []


def _merit(signs: Signs, rule: Rule = RULE) -> float:
    """A translation can be near and yet mean the opposite. So the edges count too."""
    return signs.edges - rule.distance_weight * signs.distance


def _zoom_trials(trials: Trials, colours: Recipe, unzoomed: Signs) -> dict[float, Signs]:
    """If the smaller zoom is better, it goes on in that direction."""
    signs = {1.0: unzoomed, _SMALLER: trials.signs(colours._replace(zooms=(_SMALLER,)))}
    further = round(_SMALLER**2, 2) if _merit(signs[_SMALLER]) > _merit(unzoomed) else _LARGER
    return signs | {further: trials.signs(colours._replace(zooms=(further,)))}


def _zoom_choice(zooms: list[float]) -> Choice:
    settings = dict.fromkeys(("head_start.zooms", "augment.source_zooms"), tuple(zooms))
    why = "these do best on the target" if zooms[1:] else "no other does as well on the target"
    return Choice(f"the source zoomed by {', '.join(f'{zoom:g}' for zoom in zooms)}", why, settings)


def _head_choices(config: ConfigDict, consensus: float) -> list[Choice]:
    """For a target of many classes whose pseudo-labels are in doubt."""
    is_settled = len(config.classes) <= FEW_CLASSES or consensus >= _SETTLED_AGREEMENT
    if is_settled or not config.head_start.target_views or config.labelled.name != "none":
        return []
    settings = {"model.dropout": 0.5, "head_start.weight_decay": 2, "head_start.target_views": 0}
    settings["head_start.steps"] = max(config.head_start.steps // 2, 1)
    why = f"the probes agree by an IoU of only {consensus:.0f}, and such guesses would erode thin classes"
    return [Choice("a strongly regularised head, in place of a self-trained one", why, settings)]


def _colour_choice(names: list[str]) -> Choice:
    engines = tuple(name for name in CANDIDATES if name in names and name != "itself")
    share = round(len(engines) / len(names), 3)
    settings: dict[str, Any] = {"head_start.translated_share": share, "source_loss.translated_share": share}
    settings["source_loss.images"] = {0.0: "source", 1.0: "pseudo_target"}.get(share, "both")
    settings |= {"translation.engines": engines} if engines else {}
    shown = "as it is" if not engines else f"translated by {', '.join(engines)}"
    why = "the target is then near, and its masks' borders follow the images"
    return Choice(f"the source {'as it is, and ' * (0 < share < 1)}{shown}", why, settings)


def _entries(signs: Mapping[_Name, Signs], kept: list[_Name]) -> dict[_Name, dict[str, float]]:
    leader = max(signs.values(), key=_merit)
    return {
        name: {
            "distance": round(each.distance, 4),
            "edges": round(each.edges, 4),
            "agreement": round(agreement_of(each, leader), 1),
            "share": round(kept.count(name) / len(kept), 4),
        }
        for name, each in signs.items()
    }
