"""`adapt` beside its peer script, on pairs of domains. It resumes, and prints the table of what is done.

    python -m benchmarks.adapt_study PAIRS --arms script quick --seeds 0

Each folder in PAIRS has source/, target/ and val/, and each of those images/, labels/ and classes.txt.
Every run has a process of its own and, if it is timed, an empty cache of compiled programs.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.adapt_runs import pairs_in, parser_of, record, recorded, score_of, still_to_run
from t2s_jax.adapting.guard import SIGNS
from t2s_jax.commands.tables import markdown_table

LABELLED_IMAGES = 5
_FDA_ALONE = (
    "translation.engines=fda head_start.translated_share=0.5 head_start.zooms=(1,) head_start.target_views=0"
)
_PULL = "pull.weight=0.1 pull.features=classifier pull.queries=32 pull.negatives=256"
_NO_COPIES_TAUGHT = (
    "source_loss.images=source head_start.translated_share=0 self_training.mix_translated=false"
)


class Arm(NamedTuple):
    effort: str | None
    """None is the script."""
    taught_by: str = "source"
    labelled: bool = False
    changes: str = ""


ARMS = {
    "script": Arm(None),
    "quick": Arm("quick"),
    "standard": Arm("standard"),
    "quick, labelled": Arm("quick", labelled=True),
    "standard, labelled": Arm("standard", labelled=True),
    "script on the target's labels": Arm(None, taught_by="target"),
    "quick on the target's labels": Arm("quick", taught_by="target"),
    "quick, FDA alone": Arm("quick", changes=_FDA_ALONE),
    "standard, pull loss alone": Arm("standard", changes=f"{_PULL} {_NO_COPIES_TAUGHT}"),
    "standard, pull loss too": Arm("standard", changes=_PULL),
}


def command_of(arm: Arm, pair: Path, seed: int, workdir: Path, scratch: Path) -> list[Any]:
    if arm.effort is None:
        return ["-m", "benchmarks.peer_script", pair / arm.taught_by, pair / "val", f"--seed={seed}"]
    words = ["launch.py", "adapt", pair / arm.taught_by]
    words += [pair / "target/images"] if arm.taught_by == "source" else []
    words += ["--val", pair / "val", "--workdir", workdir, "--effort", arm.effort, f"--config.seed={seed}"]
    if arm.labelled:
        words += ["--labelled", _few_labelled(pair / "target", scratch / "labelled")]
    return words + [f"--config.{change}" for change in arm.changes.split()]


def measure(arm: str, pair: Path, seed: int, workdir: Path, timed: bool) -> dict[str, Any]:
    timed &= not workdir.exists()
    with tempfile.TemporaryDirectory() as scratch, open(printed := Path(scratch, "printed"), "w") as output:
        words = command_of(ARMS[arm], pair, seed, workdir, Path(scratch))
        start = time.perf_counter()
        environment = os.environ | ({"T2S_CACHE_DIR": scratch} if timed else {})
        process = subprocess.Popen([sys.executable, *map(str, words)], stdout=output, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{arm} failed on {pair}")
        costs = {"seconds": time.perf_counter() - start, "peak_gb": usage.ru_maxrss * 1024 / 1e9}
        figures: dict[str, Any] = costs if timed else {}
        if ARMS[arm].effort is None:
            return figures | json.loads(printed.read_text())
    scores, verdict = (json.loads((workdir / f"{name}.json").read_text()) for name in ("eval", "verdict"))
    found = {"score": score_of(scores), "start": score_of(scores["start"]), "kept": verdict["kept"]}
    found |= {"trust": verdict["trust"]["level"]}
    found |= {name: x for name, x in verdict["trust"]["evidence"].items() if isinstance(x, float)}
    found |= {"fine-tuned": score_of(scores.get("adapted", scores))} if verdict["signs"] else {}
    signs = {name: each for name, each in verdict["signs"].items() if name in SIGNS}
    found |= {f"{name} gain": each["adapted"] - each["start"] for name, each in signs.items()}
    return figures | found


def table(results: dict[str, Any]) -> str:
    pairs = pairs_in(results)
    rows = [["", *pairs, "mean"]]
    for arm, by_pair in results.items():
        runs = [list(by_pair.get(pair, {}).values()) for pair in pairs]
        means = [statistics.fmean(run["score"] for run in some) for some in runs if some]
        rows.append([arm, *map(_cell, runs), f"{statistics.fmean(means):.1f}" if all(runs) else ""])
    return markdown_table(rows)


def _cell(runs: list[dict[str, Any]]) -> str:
    if not runs:
        return ""
    scores = [run["score"] for run in runs]
    times = [run["seconds"] for run in runs if "seconds" in run]
    spread = f" ± {statistics.stdev(scores):.1f}" if len(runs) > 1 else ""
    return f"{statistics.fmean(scores):.1f}{spread}" + (
        f" in {statistics.fmean(times):.0f} s" if times else ""
    )


def _few_labelled(target: Path, folder: Path) -> Path:
    for kind in ("images", "labels"):
        (folder / kind).mkdir(parents=True)
        files = sorted((target / kind).iterdir())
        for file in (files[i * len(files) // LABELLED_IMAGES] for i in range(LABELLED_IMAGES)):
            (folder / kind / file.name).symlink_to(file.resolve())
    return folder


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=["script", "quick", "standard"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--untimed", action="store_true", help="for a machine that is not quiet")
    arguments = parser.parse_args()
    for arm, pair, seed in still_to_run(arguments, arguments.arms):
        workdir = arguments.workdir / arm / pair / str(seed)
        figures = measure(arm, arguments.pairs / pair, seed, workdir, not arguments.untimed)
        record(arguments.results, arm, pair, seed, figures)
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
