"""The command `sweep`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from t2s_jax.adapting.fitting import run_config
from t2s_jax.commands import runtime
from t2s_jax.commands.tables import figure, markdown_table, plain_table
from t2s_jax.config.sweeps import Run, load_sweep
from t2s_jax.errors import UserError
from t2s_jax.runtime.files import require_folder
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.progress import say
from t2s_jax.studies.analysis import MEASURES
from t2s_jax.studies.sweep_analysis import Analyser
from t2s_jax.studies.sweep_results import final_scores, of_other_data, summarise_runs
from t2s_jax.training.run import Start
from t2s_jax.workdir.migrate import is_unlisted_sweep_table


def run(arguments: Namespace) -> None:
    runs, metric = load_sweep(arguments.config, arguments.changes, arguments.demo)
    name = Path(arguments.config).stem + ("_demo" if arguments.demo else "")
    workdir = arguments.workdir or Path("runs", "sweeps", name)
    index, count = arguments.shard
    chosen = [each for each in runs if each.chosen][index::count]
    if any(each.config.val.name == "none" for each in runs):
        raise UserError("A sweep compares scores, so it needs `val` data. Set val.name and val.root.")
    outdated = of_other_data(runs, workdir)

    def is_done(run: Run) -> bool:
        return run.folder not in outdated and final_scores(run, workdir) is not None

    if arguments.list:
        rows = [(str(r.folder), "done" if is_done(r) else "to do") for r in chosen]
        print(plain_table([("run", "state"), *rows]))
        return
    require_folder(workdir, "--workdir")
    overwrite = arguments.overwrite
    _claim_tables(workdir, overwrite)
    runtime.start(arguments, any(each.config.deterministic for each in runs))
    analyser = Analyser(runs[0].config, workdir, arguments.images) if arguments.analyze else None
    faults: dict[str, list[str]] = {}
    for each in chosen:
        trained = is_done(each)
        if trained and (analyser is None or analyser.stored(each)):
            continue
        say(f"== {each.variant.name}, seed {each.config.seed}")
        try:
            with each.registered():
                if not trained:
                    start = Start(overwrite, accepts_changed_data=arguments.accept_changed_data)
                    run_config(each.config, workdir / each.folder, start)
                    outdated.discard(each.folder)
                if analyser is not None:
                    analyser.measure(each)
        except UserError as error:
            say(f"error: {error}")
            faults.setdefault(str(error), []).append(str(each.folder))
        jax.clear_caches()  # or every run's programs would stay in memory
        _tabulate(runs, metric, workdir, analyser, outdated)
    print(plain_table(_tabulate(runs, metric, workdir, analyser, outdated)))
    if faults:
        raise UserError("\n".join(f"{', '.join(names)} failed: {why}" for why, names in faults.items()))


def _claim_tables(workdir: Path, overwrite: bool) -> None:
    ledger = Ledger()
    tables = [workdir / "results.json", workdir / "results.md"]
    if overwrite or is_unlisted_sweep_table(tables[0]):
        for path in filter(ledger.protects, tables):
            ledger.adopt(path)
    ledger.require_replaceable(path for path in tables if not ledger.lists(path))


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
    cells |= {key: _shown(result[key]) for key in ("miou_13", "miou_tail") if key in result}
    cells |= {"published, 13 classes": figure(result["published_13"], 1)} if "published_13" in result else {}
    cells |= {title: _shown(result[key], digits=3) for key, title in MEASURES.items() if key in result}
    if "versus" in result:
        cells[f"less {result['versus']['variant']}"] = _shown(result["versus"], "+")
    return cells


def _tabulate(
    runs: Sequence[Run], metric: str, workdir: Path, analyser: Analyser | None, outdated: set[Path]
) -> list[tuple[str, ...]]:
    results = summarise_runs(runs, metric, workdir, analyser, outdated)
    rows = _table_rows(results, metric)
    Ledger().write_json(workdir / "results.json", {"metric": metric, "variants": results})
    Ledger().write_text(workdir / "results.md", markdown_table(rows))
    return rows


def _table_rows(results: dict[str, Any], metric: str) -> list[tuple[str, ...]]:
    cells = [_cells(name, result, metric) for name, result in results.items()]
    titles = tuple(dict.fromkeys(title for row in cells for title in row))
    return [titles, *(tuple(row.get(title, "") for title in titles) for row in cells)]
