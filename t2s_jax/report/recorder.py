"""Writes what a run shows: metrics, evaluations, pictures, the report and TensorBoard events."""

import json
import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from ml_collections import ConfigDict
from PIL import Image

from t2s_jax.inference.pictures import Row, montage
from t2s_jax.packages import require
from t2s_jax.report.page import as_json, evaluation_as_json, render_page
from t2s_jax.report.trackers import open_trackers
from t2s_jax.runtime.lines import append_line, read_lines, write_lines
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.logs import (
    publish_scores,
    results,
    rewind,
)

_SHOWN = "report.json"
"""What the report shows beside the logs: the confusion matrix and the pictures."""


def as_record(step: int, metrics: dict[str, np.ndarray], classes: Sequence[str]) -> dict[str, Any]:
    """A line of metrics.jsonl. A vector gets a key for each class; what is not finite is null."""
    record: dict[str, Any] = {"step": step}
    for name, value in sorted(metrics.items()):
        names = [f"{name}/{each}" for each in classes] if np.ndim(value) else [name]
        for key, number in zip(names, np.ravel(value).tolist(), strict=True):
            record[key] = number if math.isfinite(number) else None
    return record


def save_montage(workdir: Workdir, name: str, rows: Sequence[Row]) -> np.ndarray:
    picture = montage(rows)
    with results().replacing(workdir.pictures / f"{name}.png") as scratch:
        Image.fromarray(picture).save(scratch)
    return picture


def show_adaptation(
    workdir: Workdir,
    config: ConfigDict,
    verdict: dict[str, Any],
    meanings: dict[str, str],
    rows: list[Row],
    background: str | None = None,
) -> None:
    """Adds the verdict to the report, with the `meanings` of its signs and pictures of the target."""
    save_montage(workdir, "target", rows)
    shown = _read_shown(workdir) or {"pictures": {}}
    shown |= {"signs": meanings, "background": background}
    shown["pictures"]["target"] = as_json(rows)
    _draw_report(workdir, config, shown, read_lines(workdir.evaluations), verdict)


def show_correction(
    workdir: Workdir, config: ConfigDict, rows: list[Row], facts: dict[str, Any], correction: dict[str, Any]
) -> None:
    """Adds what `label` is saving. `config` is the uncorrected model's, and `facts` fill correction.html."""
    save_montage(workdir, "corrected", rows)
    shown = _read_shown(workdir) or {"pictures": {}}
    shown["corrected"] = facts | {"rows": as_json(rows)}
    _draw_report(workdir, config, shown, read_lines(workdir.evaluations), workdir.read_verdict(), correction)


def lacks_adaptation(workdir: Workdir) -> bool:
    """As after drawing anew the report of an older workdir, which kept its pictures in the page alone."""
    shown = _read_shown(workdir)
    return shown is not None and "target" not in shown["pictures"]


def _read_shown(workdir: Workdir) -> dict[str, Any] | None:
    return next(iter(read_lines(workdir.pictures / _SHOWN)), None)


def _draw_report(
    workdir: Workdir,
    config: ConfigDict,
    shown: dict[str, Any],
    evaluations: list[dict[str, Any]],
    verdict: dict[str, Any] | None,
    correction: dict[str, Any] | None = None,
) -> None:
    title = workdir.path.resolve().name
    metrics = read_lines(workdir.metrics)
    page = render_page(
        title, config, metrics, evaluations, shown, verdict, correction or workdir.read_correction()
    )
    results().write_text(workdir.report, page)
    results().write_text(workdir.pictures / _SHOWN, json.dumps(shown) + "\n")


def check_packages() -> None:
    """Before long work that ends with a report."""
    require("A run's report", "matplotlib", "jinja2")


Callback = Callable[[int, dict[str, Any]], object]
"""It is called with the step, and a line of metrics.jsonl or an evaluation's scores."""


class Recorder:
    def __init__(
        self, workdir: Workdir, config: ConfigDict, step: int, callbacks: Sequence[Callback] = ()
    ) -> None:
        self._callbacks = callbacks
        self._workdir = workdir
        self._config = config
        rewind(workdir, step)
        self._trackers = open_trackers(workdir, config, step)

    def log(self, record: dict[str, Any]) -> None:
        append_line(self._workdir.metrics, record)
        self._plot(record["step"], {name: x for name, x in record.items() if name != "step"})
        self._call_back(record["step"], record)

    def show(
        self,
        step: int,
        scores: dict[str, Any] | None,
        confusion: np.ndarray | None,
        rows: dict[str, list[Row]],
    ) -> None:
        """`scores` and `confusion` are None for a run without `val`."""
        workdir = self._workdir
        evaluations = read_lines(self._workdir.evaluations)
        for name, some in rows.items():
            picture = save_montage(workdir, name, some)
            for tracker in self._trackers:
                tracker.add_picture(step, name, picture)
        evaluations = [each for each in evaluations if each["step"] < step] + ([scores] if scores else [])
        shown = _read_shown(workdir) or {"pictures": {}}
        of_target = {name: some for name, some in shown["pictures"].items() if name == "target"}
        shown |= evaluation_as_json(confusion, rows)
        shown["pictures"] |= of_target
        _draw_report(workdir, self._config, shown, evaluations, workdir.read_verdict())
        if scores:
            self._plot(step, {f"val/{k}": v for k, v in scores.items() if k.startswith("miou")})
            self._plot(step, {f"val_iou/{name}": iou for name, iou in scores["iou"].items()})
            publish_scores(workdir, evaluations)
            write_lines(workdir.evaluations, evaluations)  # last: it marks the evaluation as done
            self._call_back(step, scores)

    def close(self) -> None:
        for tracker in self._trackers:
            tracker.close()

    def _plot(self, step: int, numbers: dict[str, float | None]) -> None:
        for tracker in self._trackers:
            tracker.add_numbers(step, numbers)

    def _call_back(self, step: int, numbers: dict[str, Any]) -> None:
        for callback in self._callbacks:
            callback(step, deepcopy(numbers))
