"""The command `sweep`."""

import statistics
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from t2s_jax.commands import runtime
from t2s_jax.commands.sweep_analysis import Analyser
from t2s_jax.commands.tables import figure, markdown_table, plain_table
from t2s_jax.config.sweeps import Run, load_sweep
from t2s_jax.errors import UserError
from t2s_jax.evaluation.analysis import MEASURES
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
    analyser = Analyser(runs[0].config, workdir, arguments.images) if arguments.analyze else None
    faults: dict[str, list[str]] = {}
    for each in chosen:
        trained = _final_scores(each, workdir) is not None
        if trained and (analyser is None or analyser.stored(each)):
            continue
        say(f"== {each.variant.name}, seed {each.config.seed}")
        try:
            if not trained:
                train(each.config, workdir / each.folder)
            if analyser is not None:
                analyser.measure(each)
        except UserError as error:
            say(f"error: {error}")
            faults.setdefault(str(error), []).append(str(each.folder))
        jax.clear_caches()  # or every run's programs would stay in memory
        _tabulate(runs, metric, workdir, analyser)
    print(plain_table(_tabulate(runs, metric, workdir, analyser)))
    if faults:
        raise UserError("\n".join(f"{', '.join(names)} failed: {why}" for why, names in faults.items()))


def _final_scores(run: Run, workdir: Path) -> dict[str, Any] | None:
    return latest_scores(workdir / run.folder, run.config, run.config.steps)


def _spread(values: Sequence[float]) -> dict[str, float | None]:
    return {
        "mean": statistics.fmean(values) if values else None,
        "sd": statistics.stdev(values) if len(values) > 1 else None,
    }


def summarise_runs(
    runs: Sequence[Run], metric: str, workdir: Path, analyser: Analyser | None = None
) -> dict[str, Any]:
    """For each variant: its scores by seed, and their differences from others', paired by seed."""
    results: dict[str, Any] = {}
    for each in runs:
        variant = each.variant
        result = results.setdefault(variant.name, {"published": variant.published, "planned": 0, "runs": {}})
        result["planned"] += 1
        if scores := _final_scores(each, workdir):
            scores |= analyser.stored(each) if analyser else {}
            kept = {key: value for key, value in scores.items() if key.startswith("miou") or key in MEASURES}
            result["runs"][str(each.config.seed)] = kept

    def by_seed(name: str, key: str = metric) -> dict[str, float]:
        return {seed: run[key] for seed, run in results[name]["runs"].items() if run.get(key) is not None}

    def difference(name: str, other: str) -> dict[str, float | None]:
        own, others = by_seed(name), by_seed(other) if other != name else {}
        return _spread([own[seed] - others[seed] for seed in own if seed in others])

    for name, versus in {each.variant.name: each.variant.versus for each in runs}.items():
        results[name] |= _spread(list(by_seed(name).values()))
        results[name]["difference_from_first"] = difference(name, runs[0].variant.name)
        if versus:
            results[name]["versus"] = {"variant": versus} | difference(name, versus)
        if analyser is not None:
            results[name] |= {key: _spread(list(by_seed(name, key).values())) for key in MEASURES}
    return results


def _shown(spread: dict[str, Any], sign: str = "", digits: int = 1) -> str:
    mean = "" if spread["mean"] is None else f"{spread['mean']:{sign}.{digits}f}"
    return mean if spread["sd"] is None else f"{mean} ± {spread['sd']:.{digits}f}"


def _cells(name: str, result: dict[str, Any], metric: str) -> dict[str, str]:
    """A row of the table, by its columns' titles."""
    cells = {
        "variant": name,
        "seeds": f"{len(result['runs'])} of {result['planned']}",
        f"{metric}, mean ± sd": _shown(result),
        "less the first row": _shown(result["difference_from_first"], "+"),
        "published": figure(result["published"], 1),
    }
    cells |= {title: _shown(result[key], digits=3) for key, title in MEASURES.items() if key in result}
    if "versus" in result:
        cells[f"less {result['versus']['variant']}"] = _shown(result["versus"], "+")
    return cells


def _tabulate(
    runs: Sequence[Run], metric: str, workdir: Path, analyser: Analyser | None
) -> list[tuple[str, ...]]:
    results = summarise_runs(runs, metric, workdir, analyser)
    cells = [_cells(name, result, metric) for name, result in results.items()]
    titles = tuple(dict.fromkeys(title for row in cells for title in row))
    rows = [titles, *(tuple(row.get(title, "") for title in titles) for row in cells)]
    write_json(workdir / "results.json", {"metric": metric, "variants": results})
    write_text(workdir / "results.md", markdown_table(rows))
    return rows
