"""The table and the figure of `pull_study`'s finished runs.

python -m benchmarks.pull_report runs/pull_study docs/pull.png
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from t2s_jax.commands.tables import markdown_table
from t2s_jax.config.sweeps import load_sweep
from t2s_jax.studies.analysis import MEASURES

SHOWN = {"miou": "mIoU"} | MEASURES
Courses = dict[str, list[dict[str, Any]]]
"""By arm, each seed's course.json. The first arm is the baseline."""


def values_of(courses: list[dict[str, Any]], split: str, key: str) -> np.ndarray:
    """[seeds, checkpoints]"""
    return np.array([[at[split][key] for at in course.values()] for course in courses])


def table(arms: Courses) -> str:
    """† marks a difference from the baseline that has one sign in all seeds."""
    baseline = next(iter(arms.values()))
    columns = [("target", "miou"), *(("val", key) for key in SHOWN)]
    rows = [["", "mIoU, target", *SHOWN.values(), "gradient ratio"]]
    for name, courses in arms.items():
        cells = []
        for split, key in columns:
            last, paired = (values_of(each, split, key)[:, -1] for each in (courses, baseline))
            digits = 1 if key == "miou" else 3
            cell = f"{last.mean():.{digits}f} ± {last.std(ddof=1):.{digits}f}"
            cells.append(f"{cell} †" if abs(np.sign(last - paired).sum()) == len(last) else cell)
        ratios = [at.get("pull/gradient_ratio", 0) for course in courses for at in course.values()]
        rows.append([name, *cells, f"{np.median(ratios):.2f}" if any(ratios) else ""])
    return markdown_table(rows)


def figure(arms: Courses) -> Figure:
    baseline, *others = arms.values()
    drawn = Figure((13, 6.5), layout="constrained")
    over_time, by_class = np.ravel(np.array(drawn.subfigures(2)))
    for axes, (key, title) in zip(over_time.subplots(1, len(SHOWN)), SHOWN.items(), strict=True):
        for name, courses in arms.items():
            steps = list(map(int, courses[0]))
            values = values_of(courses, "val", key)
            axes.plot(steps, values.mean(0), marker="o", label=name)
            axes.fill_between(steps, values.min(0), values.max(0), alpha=0.12)
        axes.set(title=title, xlabel="step", xticks=steps)
    over_time.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=len(arms))

    def last(courses: list[dict[str, Any]]) -> list[dict[str, float | None]]:
        return [[*course.values()][-1]["val"]["similarity"] for course in courses]

    classes = [name for name, value in last(baseline)[0].items() if value is not None]
    axes = by_class.subplots()
    axes.axhline(0, color="C0")
    for number, courses in enumerate(others, 1):
        ours, theirs = ([[x[name] for name in classes] for x in last(each)] for each in (courses, baseline))
        places = np.arange(len(classes)) + 0.2 * (number - 2)
        axes.plot(places, np.subtract(np.array(ours), np.array(theirs)).T, ".", color=f"C{number}")
    axes.set_title("similarity at the last step, less self-training's, for each seed")
    axes.set_xticks(range(len(classes)), classes, rotation=20)
    return drawn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("figure", type=Path)
    arguments = parser.parse_args()
    arms: Courses = {}
    for run in load_sweep("sweeps/streets_long", {})[0]:
        course = json.loads((arguments.workdir / run.folder / "course.json").read_bytes())
        arms.setdefault(run.variant.name, []).append(course)
    print(table(arms))
    figure(arms).savefig(arguments.figure, dpi=80)


if __name__ == "__main__":
    main()
