"""Sets runs side by side: what differs between them, where they part, and how they score."""

import json
import math
import os
import statistics
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from flax.traverse_util import flatten_dict
from ml_collections import ConfigDict

from t2s_jax.config.resolving import flat_settings
from t2s_jax.config.settings import SETTINGS
from t2s_jax.errors import UserError
from t2s_jax.runtime import buckets
from t2s_jax.runtime.lines import read_lines
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.provenance import read_provenance
from t2s_jax.workdir.segments import read_segments


class Run(NamedTuple):
    name: str
    workdir: Workdir
    settings: dict[str, Any]
    metrics: list[dict[str, Any]]
    evaluations: list[dict[str, Any]]
    segments: list[dict[str, Any]]
    scores: dict[str, Any]

    @property
    def environment(self) -> dict[str, str]:
        """Each stretch's devices, precision and versions, in order."""
        values = defaultdict(list)
        for segment in self.segments:
            facts = {
                "devices": "{count} x {kind}".format(**segment["devices"]),
                "precision": segment["precision"],
            }
            for key, value in (facts | segment["versions"]).items():
                values[key].append(value)
        return {key: ", then ".join(value for value, _ in groupby(some)) for key, some in values.items()}


def workdirs_in(paths: Sequence[Path]) -> list[Path]:
    """A sweep's folder stands for its runs."""
    found = []
    for path in paths:
        if buckets.url_of(path):
            raise UserError(f"`compare` reads local workdirs. Copy {buckets.name_of(path)} here first.")
        within = (
            [path]
            if Workdir(path).config.is_file()
            else sorted(x.parent for x in path.glob("*/seed*/config.json"))
        )
        if not within:
            raise UserError(f"{path} is neither a workdir nor a sweep's folder.")
        found += within
    if len(found := list(dict.fromkeys(found))) < 2:
        raise UserError("Give at least two runs to compare.")
    return found


def read_run(name: str, path: Path) -> Run:
    workdir = Workdir(path)
    if (provenance := read_provenance(workdir)) is None:
        raise UserError(f"{workdir.config} is not a run's.")
    evaluations = [each for each in read_lines(workdir.evaluations) if "outdated" not in each]
    metrics = [each for each in read_lines(workdir.metrics) if isinstance(each, dict) and "step" in each]
    settings = _settings(provenance.config)
    return Run(name, workdir, settings, metrics, evaluations, read_segments(workdir), workdir.read_scores())


def compare(runs: Sequence[Run], tolerance: float) -> list[dict[str, Any]]:
    """The `runs` of compare.json. Each after the first is set against the first."""
    first = runs[0]
    entries = [
        {"name": x.name, "workdir": str(x.workdir), "segments": x.segments, "miou": x.scores.get("miou")}
        for x in runs
    ]
    for entry, run in zip(entries[1:], runs[1:], strict=True):
        entry["settings"] = _differing(first.settings, run.settings)
        entry["environment"] = _differing(first.environment, run.environment)
        entry["parts_at"], entry["parts_in"] = _parting(first, run, tolerance)
        entry["weights_at"], entry["weights"] = _weights_distance(first.workdir, run.workdir)
    return entries


def scores_by_class(runs: Sequence[Run]) -> dict[str, dict[str, tuple[float, float | None]]]:
    """The mean and the sd of each IoU and of the mIoU, over runs that differ in their seed alone."""
    groups: dict[tuple[str, int], list[Run]] = defaultdict(list)
    for run in (each for each in runs if each.scores.get("iou")):
        alike = ascii((run.environment, {key: x for key, x in run.settings.items() if key != "seed"}))
        repeats = sum(x.settings == run.settings for key in groups if key[0] == alike for x in groups[key])
        groups[alike, repeats].append(run)
    table = {}
    for group in groups.values():
        values: dict[str, list[float]] = defaultdict(list)
        for run in group:
            for name, score in (run.scores["iou"] | {"mIoU": run.scores["miou"]}).items():
                values[name] += [] if score is None else [score]
        shared = os.path.commonprefix([run.name for run in group]).removesuffix("seed").rstrip("/_- ")
        name = group[0].name if len(group) == 1 else f"{shared or group[0].name} ({len(group)} seeds)"
        table[name] = {
            key: (statistics.fmean(x), statistics.stdev(x) if x[1:] else None)
            for key, x in values.items()
            if x
        }
    return table


def _settings(stored: ConfigDict) -> dict[str, Any]:
    """Not resolved, since the files that add a run's own parts are not at hand."""
    defaults = {key: setting.default for key, setting in SETTINGS.items()}
    return json.loads(json.dumps(defaults | flat_settings(stored)))


def _differing(first: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    return {key: other.get(key) for key in first | other if first.get(key) != other.get(key)}


def _parting(first: Run, other: Run, tolerance: float) -> tuple[int | None, str | None]:
    """The first step that both logged at which a loss differs by more than `tolerance`, and its worst term.

    Gradient norms do not count, since on several devices they are estimates.
    """
    by_step = {line["step"]: line for line in other.metrics}
    for line in first.metrics:
        theirs = by_step.get(line["step"], {})
        gaps = {
            key: _gap(x, theirs[key]) for key, x in line.items() if key.startswith("loss/") and key in theirs
        }
        if beyond := [key for key in gaps if gaps[key] > tolerance]:
            return line["step"], max(beyond, key=lambda key: (key != "loss/total", gaps[key]))
    return None, None


def _gap(first: float | None, second: float | None) -> float:
    """A loss that was not finite is logged as null."""
    if first is None or second is None:
        return 0.0 if first == second else math.inf
    return abs(first - second)


def _weights_distance(first: Workdir, other: Workdir) -> tuple[int | None, float | None]:
    """The last step that both have saved, and there |w - w₁| / |w₁| over the parts that both have."""
    common = [step.name for step in first.steps() if (other.checkpoints / step.name).is_dir()]
    if not common:
        return None, None
    own, theirs = (
        flatten_dict(checkpoints.read_item(x.checkpoints / common[0], "student")["params"])
        for x in (first, other)
    )
    shared = [path for path in own if path in theirs]
    if not shared or any(own[path].shape != theirs[path].shape for path in shared):
        return int(common[0]), None
    apart = sum(np.square(own[path] - theirs[path], dtype=float).sum() for path in shared)
    length = sum(np.square(own[path], dtype=float).sum() for path in shared)
    return int(common[0]), math.sqrt(apart / length)
