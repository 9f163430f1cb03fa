"""The statistics of a sweep: means and spreads over seeds, and paired differences."""

import statistics
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from t2s_jax.config.sweeps import Run
from t2s_jax.config.terms import roles_of
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.errors import UserError
from t2s_jax.studies.analysis import MEASURES
from t2s_jax.studies.sweep_analysis import Analyser
from t2s_jax.training.resuming import latest_scores
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.provenance import Contents, changes, contents_of, read_provenance


def final_scores(run: Run, workdir: Path) -> dict[str, Any] | None:
    with run.registered():
        return latest_scores(Workdir(workdir / run.folder), run.config, run.config.steps)


def of_other_data(runs: Sequence[Run], workdir: Path) -> set[Path]:
    """The folders of the finished runs whose data has changed since. Data that is not here has not."""
    opened: dict[str, Contents | None] = {}

    def has_changed(run: Run, role: str, stored: dict[str, Contents]) -> bool:
        if (key := ascii((role, run.config[role].to_dict(), run.config.classes))) not in opened:
            try:
                opened[key] = contents_of(open_datasets(run.config, [role])[role])
            except UserError:
                opened[key] = None
        return (now := opened[key]) is not None and role in stored and bool(changes(role, stored[role], now))

    def is_outdated(run: Run) -> bool:
        provenance = read_provenance(Workdir(workdir / run.folder))
        with run.registered():
            roles = roles_of(run.config)
        return provenance is not None and any(has_changed(run, role, provenance.data) for role in roles)

    return {run.folder for run in runs if final_scores(run, workdir) and is_outdated(run)}


def _spread(values: Sequence[float]) -> dict[str, float | None]:
    return {
        "mean": statistics.fmean(values) if values else None,
        "sd": statistics.stdev(values) if len(values) > 1 else None,
    }


def summarise_runs(
    runs: Sequence[Run],
    metric: str,
    workdir: Path,
    analyser: Analyser | None = None,
    outdated: Collection[Path] = (),
) -> dict[str, Any]:
    """For each variant: its scores by seed, and their differences from others', paired by seed.

    Args:
        runs, metric: as `config.sweeps.load_sweep` gives them.
        workdir: the sweep's. Runs that have not finished are left out.
        analyser: adds the similarity, CCD and PDD that it has stored.
        outdated: the folders of further runs to leave out.
    """
    results: dict[str, Any] = {}
    for each in runs:
        variant = each.variant
        result = results.setdefault(variant.name, {"published": variant.published, "planned": 0, "runs": {}})
        result["planned"] += 1
        result |= {"published_13": variant.published_13} if variant.published_13 else {}
        if each.folder not in outdated and (scores := final_scores(each, workdir)):
            scores |= analyser.stored(each) if analyser else {}
            kept = {key: value for key, value in scores.items() if key.startswith("miou") or key in MEASURES}
            result["runs"][str(each.config.seed)] = kept

    def by_seed(name: str, key: str = metric) -> dict[str, float]:
        return {seed: run[key] for seed, run in results[name]["runs"].items() if run.get(key) is not None}

    def difference(name: str, other: str) -> dict[str, float | None]:
        own = by_seed(name)
        others = by_seed(other) if other != name else {}
        return _spread([own[seed] - others[seed] for seed in own if seed in others])

    for name, versus in {each.variant.name: each.variant.versus for each in runs}.items():
        results[name] |= _spread(list(by_seed(name).values()))
        results[name]["difference_from_first"] = difference(name, runs[0].variant.name)
        means = {key: list(by_seed(name, key).values()) for key in ("miou_13", "miou_tail") if key != metric}
        results[name] |= {key: _spread(values) for key, values in means.items() if values}
        if versus:
            results[name]["versus"] = {"variant": versus} | difference(name, versus)
        if analyser is not None:
            results[name] |= {key: _spread(list(by_seed(name, key).values())) for key in MEASURES}
    return results
