"""Fits the search's rule on all pairs but one, and scores its choice on that one, both ways.

    python -m benchmarks.probe_study PAIRS

A score is that of the kept probes' vote on the search's own crops, by the target's labels. It resumes.
"""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.adapt_runs import WAYS, pairs_in, parser_of, record, recorded
from t2s_jax.adapting.proposal import propose, starting_store
from t2s_jax.adapting.translations import CANDIDATES, RULE, Rule, kept_of
from t2s_jax.commands.tables import markdown_table
from t2s_jax.config.loading import with_changes
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.evaluation.metrics import class_ious, confusion_matrix
from t2s_jax.features.trial import Trials

RULES = list(map(Rule._make, product((0, 0.5, 1, 2, 4), (0.01, 0.03, 0.05, 0.08))))


def study(source: Path, target: Path) -> dict[str, float]:
    """The score of each candidate, and of each rule."""
    proposal = propose({"source": source, "target": target / "images"}, "quick", {})
    config = proposal.config
    as_val = {f"val.{key}": config.target[key] for key in ("name", "size", "tile")}
    as_val |= {"val.root": str(target), "val.split": "*"}
    labelled = open_datasets(with_changes(config, as_val), ["val"])["val"]
    trials = Trials(config, starting_store(config), proposal.datasets["source"], labelled)
    signs = dict(zip(CANDIDATES, trials.each(CANDIDATES.values()), strict=True))
    inside = trials.target_labels < len(config.classes)

    def score(names: list[str]) -> float:
        classes = range(len(config.classes))
        votes = [sum(signs[name].masks[inside] == index for name in names) for index in classes]
        ious = class_ious(confusion_matrix(trials.target_labels[inside], np.argmax(votes, 0), len(classes)))
        return float(ious[1] if len(ious) == 2 else np.nanmean(ious))

    return {name: score([name]) for name in signs} | {_name(x): score(kept_of(signs, x)) for x in RULES}


def _name(rule: Rule) -> str:
    return "{:g}, {:g}".format(*rule)


def table(results: dict[str, Any]) -> str:
    runs = {(pair, way): results[way][pair]["0"] for pair in pairs_in(results) for way in WAYS}
    names = [
        "weight and margin, held out",
        "their score",
        "as shipped",
        "the source as it is",
        "best candidate",
    ]
    rows = []
    for (pair, way), run in runs.items():
        others = [each for (other, _), each in runs.items() if other != pair]
        rule = list(map(_name, RULES))[np.argmax([sum(each[_name(x)] for each in others) for x in RULES])]
        scores = run[rule], run[_name(RULE)], run["itself"], max(run[name] for name in CANDIDATES)
        rows.append([f"{pair}, {way}", rule, *(f"{x:.1f}" for x in scores)])
    means = np.array([row[2:] for row in rows], float).mean(0)
    return markdown_table([["", *names], *rows, ["mean", "", *(f"{x:.1f}" for x in means)]])


def main() -> None:
    arguments = parser_of(__file__, __doc__).parse_args()
    pairs = arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source"))
    for pair, (way, roles) in product(pairs, WAYS.items()):
        if pair not in recorded(arguments.results).get(way, {}):
            folders = [arguments.pairs / pair / role for role in roles]
            record(arguments.results, way, pair, 0, study(*folders))
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
