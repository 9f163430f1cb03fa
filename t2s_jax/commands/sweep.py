"""The command `sweep`."""

import statistics
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from t2s_jax.commands import runtime
from t2s_jax.commands.tables import figure, markdown_table, plain_table
from t2s_jax.config.sweeps import Run, load_sweep
from t2s_jax.errors import UserError
from t2s_jax.files import write_json, write_text
from t2s_jax.progress import say
from t2s_jax.training.resuming import latest_scores
from t2s_jax.training.run import train


def run(arguments: Namespace) -> None:
    runs, metric = load_sweep(arguments.config, arguments.changes, arguments.demo)
    workdir = arguments.workdir or Path(
        "runs", "sweeps", Path(arguments.config).stem + "_demo" * arguments.demo
    )
    index, count = arguments.shard
    chosen = [each for each in runs if each.chosen][index::count]
    if any(each.config.val.name == "none" for each in runs):
        raise UserError("A sweep compares scores, so it needs `val` data. Set val.name and val.root.")
    if arguments.list:
        rows = [(str(r.folder), "done" if _final_scores(r, workdir) else "to do") for r in chosen]
        print(plain_table([("run", "state"), *rows]))
        return
    runtime.start(arguments, any(each.config.deterministic for each in runs))
    faults: dict[str, list[str]] = {}
    for each in chosen:
        if _final_scores(each, workdir):
            continue
        say(f"== {each.variant.name}, seed {each.config.seed}")
        try:
            train(each.config, workdir / each.folder)
        except UserError as error:
            say(f"error: {error}")
            faults.setdefault(str(error), []).append(str(each.folder))
        jax.clear_caches()  # or every run's programs would stay in memory
        _tabulate(runs, metric, workdir)
    print(plain_table(_tabulate(runs, metric, workdir)))
    if faults:
        raise UserError("\n".join(f"{', '.join(names)} failed: {why}" for why, names in faults.items()))


def _final_scores(run: Run, workdir: Path) -> dict[str, Any] | None:
    return latest_scores(workdir / run.folder, run.config, run.config.steps)


def _spread(values: Sequence[float]) -> dict[str, float | None]:
    return {
        "mean": statistics.fmean(values) if values else None,
        "sd": statistics.stdev(values) if len(values) > 1 else None,
    }


def summarise_runs(runs: Sequence[Run], metric: str, workdir: Path) -> dict[str, Any]:
    """For each variant: its scores by seed, and their difference from the first's, paired by seed."""
    results: dict[str, Any] = {}
    for each in runs:
        variant = each.variant
        result = results.setdefault(variant.name, {"published": variant.published, "planned": 0, "runs": {}})
        result["planned"] += 1
        if scores := _final_scores(each, workdir):
            result["runs"][str(each.config.seed)] = {k: v for k, v in scores.items() if k.startswith("miou")}
    by_seed = {
        name: {
            seed: scores[metric] for seed, scores in result["runs"].items() if scores.get(metric) is not None
        }
        for name, result in results.items()
    }
    first = next(iter(by_seed.values()))
    for name, scores in by_seed.items():
        paired = [scores[seed] - first[seed] for seed in scores if seed in first and scores is not first]
        results[name] |= _spread(list(scores.values())) | {"difference_from_first": _spread(paired)}
    return results


def _tabulate(runs: Sequence[Run], metric: str, workdir: Path) -> list[tuple[str, ...]]:
    def shown(spread: dict[str, Any], sign: str = "") -> str:
        mean = "" if spread["mean"] is None else f"{spread['mean']:{sign}.1f}"
        return mean if spread["sd"] is None else f"{mean} ± {spread['sd']:.1f}"

    results = summarise_runs(runs, metric, workdir)
    rows: list[tuple[str, ...]] = [
        ("variant", "seeds", f"{metric}, mean ± sd", "less the first row", "published")
    ]
    for name, result in results.items():
        done = f"{len(result['runs'])} of {result['planned']}"
        difference = shown(result["difference_from_first"], "+")
        rows.append((name, done, shown(result), difference, figure(result["published"], 1)))
    write_json(workdir / "results.json", {"metric": metric, "variants": results})
    write_text(workdir / "results.md", markdown_table(rows))
    return rows
