"""The search's signs beside its probes' true scores, on each pair both ways. It resumes.

    python -m benchmarks.probe_study PAIRS

A score is of the target's cells in the search's own crops, by the target's labels.
"""

from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.adapt_runs import parser_of, record, recorded
from t2s_jax.adapting.proposal import propose, starting_store
from t2s_jax.adapting.translations import CANDIDATES, chosen_colours
from t2s_jax.commands.tables import markdown_table
from t2s_jax.config.loading import with_changes
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.evaluation.metrics import class_ious, confusion_matrix
from t2s_jax.features.trial import Signs, Trials


def study(source: Path, target: Path) -> dict[str, Any]:
    proposal = propose({"source": source, "target": target / "images"}, "quick", {})
    config = proposal.config
    as_val = {f"val.{key}": config.target[key] for key in ("name", "size", "tile")}
    as_val |= {"val.root": str(target), "val.split": "*"}
    labelled = open_datasets(with_changes(config, as_val), ["val"])["val"]
    trials = Trials(config, starting_store(config), proposal.datasets["source"], labelled)
    signs = dict(zip(CANDIDATES, trials.each(CANDIDATES.values()), strict=True))
    truth = trials.target_classes()
    figures: dict[str, Any] = {}
    for name, each in signs.items():
        ious = class_ious(confusion_matrix(truth, each.guesses, len(config.classes)))
        score = ious[1] if len(ious) == 2 else np.nanmean(ious)
        found = {
            "score": score,
            "edges": each.edges,
            "distance": each.distance,
            "information": each.information,
        }
        figures[name] = {key: round(float(x), 3) for key, x in found.items()}
    return figures


def table(results: dict[str, Any]) -> str:
    rows = [["score (edge sign)", *CANDIDATES, "chosen"]]
    for way, by_pair in results.items():
        for pair, by_seed in by_pair.items():
            found = by_seed["0"]
            cells = ("{score:.1f} ({edges:.2f})".format(**found[name]) for name in CANDIDATES)
            signs = {
                name: Signs(x["distance"], x["information"], np.zeros(0), x["edges"])
                for name, x in found.items()
            }
            rows.append([f"{pair}, {way}", *cells, ", ".join(chosen_colours(signs))])
    return markdown_table(rows)


def main() -> None:
    arguments = parser_of(__file__, __doc__).parse_args()
    for pair in arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source")):
        folders = [arguments.pairs / pair / role for role in ("source", "target")]
        for way, order in (("turned round", -1), ("as it is", 1)):
            if pair not in recorded(arguments.results).get(way, {}):
                record(arguments.results, way, pair, 0, study(*folders[::order]))
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
