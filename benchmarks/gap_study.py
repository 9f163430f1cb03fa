"""`quick` on reduced pairs, both ways, between a plain head and the target's own labels. It resumes.

    python -m benchmarks.gap_study PAIRS

Each domain is reduced to the middle 280 pixels of 24 images, with 16 others as its `val`. The search and the
fits are shorter, and no mask is averaged with its mirror image's.
The limits of trust are fitted on the other pairs.
"""

import json
import shutil
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np
from PIL import Image

import t2s_jax
from benchmarks.adapt_runs import WAYS, pairs_in, parser_of, record, recorded, score_of
from t2s_jax.adapting.trust import LIMITS, Evidence, Limits, trust_of
from t2s_jax.arithmetic import thinned
from t2s_jax.commands.tables import markdown_table

SIDE = 280
IMAGES, VAL_IMAGES = 24, 16
REDUCED = {
    "inference.mirror": False,
    "head_start.steps": 400,
    "head_start.detail_steps": 100,
    "head_start.views": 32,
    "head_start.trial_crops": 16,
}
SETTINGS: dict[str, Any] = {"effort": "quick", "size": SIDE, "overrides": REDUCED}


def write_reduced(pair: Path, folder: Path) -> None:
    source, target, val = (sorted((pair / role / "images").iterdir()) for role in ("source", "target", "val"))
    of_source = thinned(source, IMAGES + VAL_IMAGES)
    held = thinned(of_source, len(of_source) * VAL_IMAGES // (IMAGES + VAL_IMAGES))
    parts = {
        "source": [each for each in of_source if each not in held],
        "source val": held,
        "target": thinned(target, IMAGES),
        "target val": thinned(val, VAL_IMAGES),
    }
    for name, images in parts.items():
        for image, kind in product(images, ("images", "labels")):
            path = image if kind == "images" else image.parents[1] / f"labels/{image.stem}.png"
            pixels = np.asarray(Image.open(path))
            top, left = (max(side - SIDE, 0) // 2 for side in pixels.shape[:2])
            (folder / name / kind).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pixels[top:, left:][:SIDE, :SIDE]).save(
                folder / name / kind / f"{image.stem}.png"
            )
        shutil.copy(pair / "source/classes.txt", folder / name)


def study(folder: Path, source: str, target: str) -> dict[str, Any]:
    def score(workdir: Path) -> float:
        return score_of(t2s_jax.evaluate(workdir, val=folder / f"{target} val"))

    for domain in (source, target):
        t2s_jax.adapt(folder / domain, workdir=folder / f"plain {domain}", **SETTINGS)
    workdir = folder / f"from {source}"
    t2s_jax.adapt(folder / source, folder / target / "images", workdir=workdir, **SETTINGS)
    evidence = json.loads((workdir / "verdict.json").read_text())["trust"]["evidence"]
    scores = {"plain": folder / f"plain {source}", "score": workdir, "upper": folder / f"plain {target}"}
    return {name: score(each) for name, each in scores.items()} | {"evidence": evidence}


def level_of(run: dict[str, Any], limits: Limits) -> str:
    return str(trust_of(Evidence(**run["evidence"]), limits)["level"])


def is_wrong(run: dict[str, Any], level: str) -> bool:
    share = run["score"] / run["upper"]
    return bool({"good": share < 0.75, "doubtful": share < 0.25, "poor": share >= 0.5}[level])


def fitted_limits(runs: list[dict[str, Any]]) -> Limits:
    """The strictest that call no run wrongly, and leave fewer than half of them doubtful."""
    grid = list(map(Limits._make, product([x / 100 for x in range(10, 71, 5)], range(30, 81, 5))))

    def costs(limits: Limits) -> tuple[float, ...]:
        levels = [level_of(run, limits) for run in runs]
        too_many = max(2 * levels.count("doubtful") + 1 - len(runs), 0)
        return sum(map(is_wrong, runs, levels)), too_many, -(limits / np.ptp(grid, axis=0)).sum()

    return min(grid, key=costs)


def table(results: dict[str, Any]) -> str:
    runs = {(pair, way): results[way][pair]["0"] for pair in pairs_in(results) for way in WAYS}
    rows = [["", "plain head", "quick", "target's labels", "share", "trust, held out", "as shipped"]]
    for (pair, way), run in runs.items():
        limits = fitted_limits([each for (other, _), each in runs.items() if other != pair])
        scores = (f"{run[name]:.1f}" for name in ("plain", "score", "upper"))
        levels = level_of(run, limits), level_of(run, LIMITS)
        rows.append([f"{pair}, {way}", *scores, f"{run['score'] / run['upper']:.2f}", *levels])
    return f"{markdown_table(rows)}\n\nOn all pairs: {fitted_limits(list(runs.values()))}"


def main() -> None:
    arguments = parser_of(__file__, __doc__).parse_args()
    pairs = arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source"))
    for pair, (way, domains) in product(pairs, WAYS.items()):
        if pair not in recorded(arguments.results).get(way, {}):
            write_reduced(arguments.pairs / pair, arguments.workdir / pair)
            record(arguments.results, way, pair, 0, study(arguments.workdir / pair, *domains))
            jax.clear_caches()
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
