"""Small trials of fine-tuning's parts, and how well the guard's signs rank them. It resumes.

    python -m benchmarks.adapt_trials PAIRS --only dusk

The trials of a pair share their head start and their crops, so they differ in one setting alone. They
are scored on the target's labels, and never see `val`. FDA is their only translation.
"""

import json
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

from scipy.stats import spearmanr

from benchmarks.adapt_runs import pairs_in, parser_of, record, recorded, score_of, still_to_run
from t2s_jax.adapting import guard
from t2s_jax.adapting.proposal import Proposal, propose
from t2s_jax.api import run_config
from t2s_jax.commands.tables import markdown_table
from t2s_jax.models.dinov2 import PATCH
from t2s_jax.runtime import process
from t2s_jax.training.run import fit, prepare
from t2s_jax.training.starting import starting_state
from t2s_jax.workdir.load import load

FAR_COLOURS = 50
SHRINKING = 0.55
"""Of the images' sides. With `SMALL`, a trial takes a sixth of `standard`'s time."""
SMALL = {"steps": 100, "crop_size": 168, "optimizer.learning_rate": 3e-5, "inference.mirror": False}
SMALL |= {"head_start.views": 100, "head_start.steps": 1500, "head_start.detail_steps": 300}
SMALL |= {"checkpoint_every": 100, "guard.held_out": 6}
SMALL |= {"head_start.target_views": 0, "head_start.alignment": False, "self_training.mix_translated": False}
WITHOUT_COPIES = {"head_start.translated_share": 0, "source_loss.images": "source"}
SHAPE_THE_START = ("head_start.translated_share", "model.detail_width")
PULL = {"pull.queries": 32, "pull.negatives": 256, "model.projector_width": 64}

_PULLS = {
    f"pull {weight} on the {features}": PULL | {"pull.weight": weight, "pull.features": features}
    for weight, features in product((0.1, 1, 0.01), ("classifier", "projector"))
}
TRIALS: dict[str, dict[str, Any]] = {
    "fine-tuning": {},
    "no detail branch": {"model.detail_width": 0},
    "no self-training": {"self_training.weight": 0},
    "no ClassMix": {"self_training.mix": False},
    "masking": {"masking.weight": 1, "masking.unit": "tokens"},
    "100 times the rate": {"optimizer.learning_rate": 100 * SMALL["optimizer.learning_rate"]},
    **_PULLS,
    "no copies": WITHOUT_COPIES,
    **{f"no copies, {name}": WITHOUT_COPIES | changes for name, changes in _PULLS.items()},
}


def small_proposal(pair: Path, changes: dict[str, Any]) -> Proposal:
    folders = {"source": pair / "source", "target": pair / "target/images", "val": pair / "target"}
    usual, fingerprint, *_ = propose(folders, "standard", {})
    by_fda = {"head_start.translated_share": 0.6 if fingerprint.colour_gap >= FAR_COLOURS else 0.2}
    sizes = {
        f"{role}.size": tuple(PATCH * round(side * SHRINKING / PATCH) for side in usual[role].size)
        for role in folders
    }
    return propose(folders, "standard", SMALL | sizes | by_fda | changes)


def measure(trial: str, pair: Path, seed: int, folder: Path) -> dict[str, Any]:
    changes, workdir = TRIALS[trial] | {"seed": seed}, folder / trial
    of_start = {key: changes[key] for key in SHAPE_THE_START if key in changes}
    start = folder / ", ".join(["start", *of_start])
    run_config(small_proposal(pair, of_start | {"seed": seed, "steps": 0}).config, start)

    config = small_proposal(pair, changes | {"init_from": str(start), "head_start.steps": 0}).config
    with prepare(config, workdir, adapting=True) as run:  # so that the guard's images stay out of training
        if run.state is None:
            run.start_from(starting_state(run.method))
        fit(run)
    probes = guard.probes_of(run.datasets["held_out"], run.datasets["target"], config.translation.fda_beta)
    before, after = (guard.signs_of(load(each), probes) for each in (start, workdir))
    first, last = (score_of(json.loads((each / "eval.json").read_text())) for each in (start, workdir))
    figures = {"start": first, "fine-tuned": last, "kept": guard.verdict(before, after)["kept"]}
    return figures | {f"{name} gain": after[name] - before[name] for name in guard.SIGNS}


def table(results: dict[str, Any]) -> str:
    pairs = pairs_in(results)

    def cell(runs: list[dict[str, Any]]) -> str:
        first, last = (fmean(run[key] for run in runs) for key in ("start", "fine-tuned"))
        return f"{first:.1f} to {last:.1f}" + ", start kept" * any(run["kept"] == "start" for run in runs)

    rows = [
        [trial, *(cell([*by_pair[pair].values()]) if pair in by_pair else "" for pair in pairs)]
        for trial, by_pair in results.items()
    ]
    return markdown_table([["", *pairs], *rows])


def ranking(results: dict[str, Any]) -> str:
    """Spearman's correlation of each sign's gain with the score's. Collapses would flatter it."""
    rows = [["", "trials", *guard.SIGNS]]
    for pair in pairs_in(results):
        runs = [run for by_pair in results.values() for run in by_pair.get(pair, {}).values()]
        runs = [run for run in runs if run["kept"] == "adapted"]
        if len(runs) > 2:
            gains = [run["fine-tuned"] - run["start"] for run in runs]
            ranks = (spearmanr([run[f"{name} gain"] for run in runs], gains) for name in guard.SIGNS)
            rows.append([pair, str(len(runs)), *(f"{each.statistic:.2f}" for each in ranks)])
    return markdown_table(rows)


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--trials", nargs="*", choices=TRIALS, default=TRIALS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    arguments = parser.parse_args()
    process.configure()
    for trial, pair, seed in still_to_run(arguments, arguments.trials):
        figures = measure(trial, arguments.pairs / pair, seed, arguments.workdir / pair / str(seed))
        record(arguments.results, trial, pair, seed, figures)
    print(table(results := recorded(arguments.results)), ranking(results), sep="\n\n")


if __name__ == "__main__":
    main()
