"""Finds, without the target's labels, how the source should be shown to look most like the target."""

import math
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.adapting.rules import Choice
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.trial import LEAST_CONSENSUS, NEAR, Signs, Trials, consensus_of
from t2s_jax.features.viewing import COLOUR_RECIPES, FEW_CLASSES, Recipe
from t2s_jax.runtime.progress import Progress

CANDIDATES = COLOUR_RECIPES | {"inverse": Recipe(("inverse",), 1)}
_SMALLER = 0.6
_LARGER = 1.6
_FOLLOWS_ENOUGH = 0.5
"""A candidate is dropped if its edge sign is under this share of the best."""
_NEAR_ENOUGH = 0.03
"""A candidate is mixed in if its distance is within this of the nearest one's."""
_CLEARLY_NEARER = 0.01
_ALIGNMENT = Choice(
    "self-training held to the source's class shares",
    "across so wide a gap, a class that the head sees too much of would grow with each round",
    {"head_start.alignment": True},
)


def find_translations(
    config: ConfigDict, store: FeatureStore, datasets: dict[str, Dataset], zooms: bool
) -> tuple[list[Choice], dict[str, dict[str, float]]]:
    """The choices, and each candidate's `distance`, `information`, `edges` and `share` of the views."""
    trials = Trials(config, store, datasets["source"], datasets["target"])
    progress = Progress("trying translations", len(CANDIDATES), unit="candidate")
    colours = dict(zip(CANDIDATES, progress.track(trials.each(CANDIDATES.values())), strict=True))
    names = chosen_colours(colours)
    base = "transport" if "itself" in names else names[0]
    choices = [_colour_choice(names)]
    candidates = {name: _entry(signs, names.count(name) / len(names)) for name, signs in colours.items()}
    if zooms:
        zoomed = {zoom: Recipe((base,), 1, (zoom,)) for zoom in (_SMALLER, _LARGER)}
        by_zoom = dict(zip(zoomed, trials.each(zoomed.values()), strict=True))
        choices.append(choose_zooms(by_zoom | {1.0: colours[base]}))
        drawn = choices[-1].settings["head_start.zooms"]
        candidates |= {f"zoom {z}": _entry(each, drawn.count(z) / len(drawn)) for z, each in by_zoom.items()}
    return choices + _head_choices(config, colours, names), candidates


def chosen_colours(colours: dict[str, Signs]) -> list[str]:
    """Of those whose masks follow the images, the source itself and the nearest.

    The edge sign comes first, since a translation can be near, and its probe sure, and yet mean the opposite.
    """
    least = _FOLLOWS_ENOUGH * max(each.edges for each in colours.values())
    if least <= 0:
        return ["itself"]
    distances = {name: each.distance for name, each in colours.items() if each.edges >= least}
    # The inverse would contradict the others, so it stands alone, and must lead by both signs.
    inverse = distances.pop("inverse", math.inf)
    if (
        inverse < min(distances.values(), default=math.inf)
        and colours["inverse"].edges > colours["itself"].edges
    ):
        return ["inverse"]
    limit = min(distances.values()) + _NEAR_ENOUGH
    return [name for name, distance in distances.items() if name == "itself" or distance <= limit]


def choose_zooms(signs: dict[float, Signs]) -> Choice:
    """Given the signs at each of the two zooms, and at 1."""
    usual = signs[1.0]
    nearer = [zoom for zoom, each in signs.items() if each.distance < usual.distance - _CLEARLY_NEARER]
    clearer = [zoom for zoom, each in signs.items() if each.information > usual.information]
    zooms = sorted({1.0, *nearer, *clearer})
    why = "these are nearer to the target than 1, or more informative" if zooms[1:] else "no other is better"
    if usual.distance > NEAR and nearer == [_SMALLER]:
        zooms = [round(_SMALLER**2, 2), _SMALLER, 1.0]
        why = "the source is far from the target, and nearer when it is reduced"
    shown = ", ".join(f"{zoom:g}" for zoom in zooms)
    settings = dict.fromkeys(("head_start.zooms", "augment.source_zooms"), tuple(zooms))
    return Choice(f"the source zoomed by {shown}", why, settings)


def _head_choices(config: ConfigDict, colours: dict[str, Signs], used: list[str]) -> list[Choice]:
    """For a target whose pseudo-labels are in doubt."""
    if not config.head_start.target_views:
        return []
    if min(colours[name].distance for name in used) > NEAR:
        return [_ALIGNMENT]
    consensus = consensus_of([colours[name] for name in COLOUR_RECIPES], len(config.classes))
    if len(config.classes) <= FEW_CLASSES or consensus >= LEAST_CONSENSUS or config.labelled.name != "none":
        return []
    settings = {"model.dropout": 0.5, "head_start.weight_decay": 2, "head_start.target_views": 0}
    settings["head_start.steps"] = max(config.head_start.steps // 2, 1)
    why = f"the probes agree by an IoU of only {consensus:.0f}, and such guesses would erode thin classes"
    return [Choice("a strongly regularised head, in place of a self-trained one", why, settings)]


def _colour_choice(names: list[str]) -> Choice:
    engines = tuple(name for name in names if name != "itself")
    share = round(len(engines) / len(names), 3)
    settings: dict[str, Any] = dict.fromkeys(
        ("head_start.translated_share", "source_loss.translated_share"), share
    )
    settings |= {"translation.engines": engines} if engines else {"source_loss.images": "source"}
    if "itself" not in names:
        settings["source_loss.images"] = "pseudo_target"
        shown = (
            "inverted, in the target's colours"
            if "inverse" in names
            else f"translated by {', '.join(engines)}"
        )
        return Choice(
            f"the source {shown}", "it is the nearest to the target whose masks follow the images", settings
        )
    if not engines:
        return Choice(
            "the source as it is",
            "every translation is farther from the target, or its masks fit the images worse",
            settings,
        )
    why = "they are nearest to the target, of those whose masks follow the images"
    return Choice(f"the source mixed with its translations by {', '.join(engines)}", why, settings)


def _entry(signs: Signs, share: float) -> dict[str, float]:
    found = {
        "distance": signs.distance,
        "information": signs.information,
        "edges": signs.edges,
        "share": share,
    }
    return {name: round(value, 4) for name, value in found.items()}
