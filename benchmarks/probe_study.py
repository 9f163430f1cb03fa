"""Fits the search's rule on all pairs but one, and scores its choice on that one, both ways.

    python -m benchmarks.probe_study PAIRS

A score is that of a candidate's probe on the search's own crops, by the target's labels. The loss is how far
the mean of the kept candidates falls short of the best one.
"""

from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.adapt_runs import parser_of
from t2s_jax.adapting.proposal import propose, starting_store
from t2s_jax.adapting.translations import CANDIDATES, RULE, Rule, kept_of
from t2s_jax.commands.tables import markdown_table
from t2s_jax.config.loading import with_changes
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.evaluation.metrics import class_ious, confusion_matrix
from t2s_jax.features.trial import Signs, Trials

RULES = [Rule(weight, RULE.margin) for weight in (0, 0.25, 0.5, 1, 2, 4)]
Study = tuple[dict[str, Signs], dict[str, float]]
"""Each candidate's signs, and its true score."""


def study(source: Path, target: Path) -> Study:
    proposal = propose({"source": source, "target": target / "images"}, "quick", {})
    config = proposal.config
    as_val = {f"val.{key}": config.target[key] for key in ("name", "size", "tile")}
    as_val |= {"val.root": str(target), "val.split": "*"}
    labelled = open_datasets(with_changes(config, as_val), ["val"])["val"]
    trials = Trials(config, starting_store(config), proposal.datasets["source"], labelled)
    signs = dict(zip(CANDIDATES, trials.each(CANDIDATES.values()), strict=True))
    inside = trials.target_labels < len(config.classes)
    scores = {}
    for name, each in signs.items():
        ious = class_ious(
            confusion_matrix(trials.target_labels[inside], each.masks[inside], len(config.classes))
        )
        scores[name] = float(ious[1] if len(ious) == 2 else np.nanmean(ious))
    return signs, scores


def loss_of(found: Study, rule: Rule) -> float:
    signs, scores = found
    return max(scores.values()) - float(np.mean([scores[name] for name in kept_of(signs, rule)]))


def table(studies: dict[tuple[str, str], Study]) -> str:
    rows = [
        ["", "weight fitted without the pair", "kept", "loss", "loss by the shipped rule", "by the source"]
    ]
    for (pair, way), found in studies.items():
        others = [each for (name, _), each in studies.items() if name != pair]
        rule = RULES[int(np.argmin([sum(loss_of(each, x) for each in others) for x in RULES]))]
        losses = loss_of(found, rule), loss_of(found, RULE), max(found[1].values()) - found[1]["itself"]
        kept = ", ".join(kept_of(found[0], rule))
        rows.append([f"{pair}, {way}", f"{rule.distance_weight:g}", kept, *(f"{x:.1f}" for x in losses)])
    return markdown_table(rows)


def main() -> None:
    arguments = parser_of(__file__, __doc__).parse_args()
    pairs = arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source"))
    studies = {}
    for pair, (way, order) in product(pairs, (("as it is", 1), ("turned round", -1))):
        studies[pair, way] = study(*[arguments.pairs / pair / role for role in ("source", "target")][::order])
    print(table(studies))


if __name__ == "__main__":
    main()
