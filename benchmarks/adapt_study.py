"""`adapt` beside its peer script, on pairs of domains. It resumes, and prints the table of what is done.

    python -m benchmarks.adapt_study PAIRS --arms script quick --seeds 0

Each folder in PAIRS has source/, target/ and val/, and each of those images/, labels/ and classes.txt.
Every run has a process of its own and, if it is timed, an empty cache of compiled programs.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path
from typing import Any

from scipy.stats import spearmanr

from t2s_jax.adapting.guard import SIGNS
from t2s_jax.commands.tables import markdown_table
from t2s_jax.files import write_json

PEERS = {"script": "source", "script on the target's labels": "target"}
PULL = {"pull.weight": 0.1, "pull.queries": 32, "pull.negatives": 256, "model.projector_width": 64}
ARMS: dict[str, dict[str, Any]] = {
    "quick": {},
    "standard": {},
    "labelled": {},
    "source-only": {},
    "quick, labelled": {},
    "quick, source-only": {},
    "quick, no translated copies": {"head_start.translated_share": 0},
    "quick, no detail branch": {"model.detail_width": 0},
    "no mirroring": {"inference.mirror": False},
    "no translated copies": {"head_start.translated_share": 0, "source_loss.images": "source"},
    "no detail branch": {"model.detail_width": 0},
    "no self-training": {"self_training.weight": 0},
    "masking": {"masking.weight": 1, "masking.unit": "tokens"},
    "pull on the projector": PULL,
    "pull on the classifier": PULL | {"pull.features": "classifier"},
}
LABELLED_IMAGES = 5


def command_of(arm: str, pair: Path, seed: int, workdir: Path, scratch: Path) -> list[Any]:
    if arm in PEERS:
        return ["-m", "benchmarks.peer_script", pair / PEERS[arm], pair / "val", f"--seed={seed}"]
    words = ["launch.py", "adapt", pair / "source"]
    words += [] if arm.endswith("source-only") else [pair / "target/images"]
    words += ["--val", pair / "val", "--workdir", workdir]
    words += ["--effort", "quick" if arm.startswith("quick") else "standard"]
    if arm.endswith("labelled"):
        words += ["--labelled", _few_labelled(pair / "target", scratch / "labelled")]
    return words + [f"--config.{key}={value}" for key, value in (ARMS[arm] | {"seed": seed}).items()]


def measure(arm: str, pair: Path, seed: int, workdir: Path, timed: bool) -> dict[str, Any]:
    timed &= not workdir.exists()
    with tempfile.TemporaryDirectory() as scratch, open(printed := Path(scratch, "printed"), "w") as output:
        words, start = command_of(arm, pair, seed, workdir, Path(scratch)), time.perf_counter()
        environment = os.environ | ({"T2S_CACHE_DIR": scratch} if timed else {})
        process = subprocess.Popen([sys.executable, *map(str, words)], stdout=output, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{arm} failed on {pair}")
        costs = {"seconds": time.perf_counter() - start, "peak_gb": usage.ru_maxrss * 1024 / 1e9}
        figures: dict[str, Any] = costs if timed else {}
        if arm in PEERS:
            return figures | json.loads(printed.read_text())
    scores, verdict = (json.loads((workdir / f"{name}.json").read_text()) for name in ("eval", "verdict"))
    found = {"score": _score(scores), "start": _score(scores["start"]), "kept": verdict["kept"]}
    found |= {"fine-tuned": _score(scores.get("adapted", scores))} if verdict["signs"] else {}
    signs = {name: each for name, each in verdict["signs"].items() if name in SIGNS}
    found |= {f"{name} gain": each["adapted"] - each["start"] for name, each in signs.items()}
    return figures | found


def table(results: dict[str, Any]) -> str:
    pairs = sorted({pair for by_pair in results.values() for pair in by_pair})
    rows = [["", *pairs, "mean"]]
    for arm, by_pair in results.items():
        runs = [list(by_pair.get(pair, {}).values()) for pair in pairs]
        means = [statistics.fmean(run["score"] for run in some) for some in runs if some]
        rows.append([arm, *map(_cell, runs), f"{statistics.fmean(means):.1f}" if all(runs) else ""])
    return markdown_table(rows)


def ranking(results: dict[str, Any]) -> str:
    """How well what fine-tuning did to each of the guard's signs ranks what it did to the score."""
    runs = [run for by_pair in results.values() for by_seed in by_pair.values() for run in by_seed.values()]
    rows = [["sign", "runs", "Spearman's correlation"]]
    for name in SIGNS:
        gains = [(r[f"{name} gain"], r["fine-tuned"] - r["start"]) for r in runs if f"{name} gain" in r]
        if len(gains) > 2:
            rows.append([name, str(len(gains)), f"{spearmanr(gains).statistic:.2f}"])
    return markdown_table(rows)


def _cell(runs: list[dict[str, Any]]) -> str:
    if not runs:
        return ""
    scores, times = [run["score"] for run in runs], [run["seconds"] for run in runs if "seconds" in run]
    spread = f" ± {statistics.stdev(scores):.1f}" if len(runs) > 1 else ""
    return f"{statistics.fmean(scores):.1f}{spread}" + (
        f" in {statistics.fmean(times):.0f} s" if times else ""
    )


def _score(scores: dict[str, Any]) -> float:
    by_class = list(scores["iou"].values())
    return by_class[1] if len(by_class) == 2 else scores["miou"]


def _few_labelled(target: Path, folder: Path) -> Path:
    for kind in ("images", "labels"):
        (folder / kind).mkdir(parents=True)
        files = sorted((target / kind).iterdir())
        for file in (files[i * len(files) // LABELLED_IMAGES] for i in range(LABELLED_IMAGES)):
            (folder / kind / file.name).symlink_to(file.resolve())
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--arms", nargs="*", choices=[*PEERS, *ARMS], default=["script", "quick", "standard"])
    parser.add_argument("--only", nargs="+", metavar="PAIR")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--workdir", type=Path, default=Path("runs/adapt_study"))
    parser.add_argument("--results", type=Path, default=Path(__file__).with_suffix(".json"))
    parser.add_argument("--untimed", action="store_true", help="for a machine that is not quiet")
    arguments = parser.parse_args()

    def recorded() -> dict[str, Any]:
        """Read anew each time, as several studies may run side by side."""
        return json.loads(arguments.results.read_text()) if arguments.results.exists() else {}

    pairs = arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source"))
    for seed, pair, arm in product(arguments.seeds, pairs, arguments.arms):
        if str(seed) not in recorded().get(arm, {}).get(pair, {}):
            workdir = arguments.workdir / arm / pair / str(seed)
            figures = measure(arm, arguments.pairs / pair, seed, workdir, not arguments.untimed)
            run = {key: round(x, 3) if isinstance(x, float) else x for key, x in figures.items()}
            results = recorded()
            results.setdefault(arm, {}).setdefault(pair, {})[str(seed)] = run
            write_json(arguments.results, results)
    print(table(recorded()), ranking(recorded()), sep="\n\n")


if __name__ == "__main__":
    main()
