"""report.html: one page that needs no network and runs no script."""

import base64
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict
from PIL import Image

from t2s_jax.datasets.palettes import palette_of
from t2s_jax.evaluation.metrics import headline
from t2s_jax.inference.pictures import Row
from t2s_jax.report.charts import charts_of
from t2s_jax.report.verdict import verdict_on

Records = Sequence[dict[str, Any]]

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px system-ui, sans-serif; color: #222; background: #fff; margin: 2em; }
h2 { margin-top: 1.6em; } h3 { font-size: 1em; margin-bottom: .2em; }
.row { display: flex; flex-wrap: wrap; gap: 6px 10px; margin-bottom: 8px; }
figure { margin: 0; } figcaption { color: #555; font-size: 13px; }
svg text { font-size: 11px; fill: #555; } .grid { stroke: #e3e3e3; }
polyline { fill: none; stroke: #2b6cb0; stroke-width: 1.5; } circle { fill: #2b6cb0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 2px 8px; text-align: right; } th { font-weight: 500; white-space: nowrap; }
tr > :first-child { text-align: left; }
.wide { overflow-x: auto; } .turned { writing-mode: vertical-rl; rotate: 180deg; }
.swatch { display: inline-block; width: .9em; height: .9em; margin-right: .4em; }
.trust { border-left: 6px solid #e69f00; background: #f6f6f6; padding: .6em 1.2em; max-width: 60em; }
.trust h2 { margin: .3em 0; } .good { border-color: #009e73; } .poor { border-color: #d55e00; }
.unknown { border-color: #999; } .aside { color: #555; font-size: 13px; } pre { white-space: pre-wrap; }
.large figure { flex: 1 1 30%; max-width: 640px; } .large img { width: 100%; }
.bar { background: #2b6cb0; height: .8em; }
"""
OTHER_CURVES = ("confident_share", "pull/gradient_ratio", "learning_rate")
PICTURE_TITLES = {
    "training": "Training crops",
    "val": "Validation images",
    "worst": "The worst validation images",
}


class _Column(NamedTuple):
    title: str
    by_class: dict[str, float]
    full: float
    """The value of a whole bar."""
    form: str


def render_page(
    title: str,
    config: ConfigDict,
    metrics: Records,
    evaluations: Records,
    shown: dict[str, Any],
    verdict: dict[str, Any] | None = None,
    correction: dict[str, Any] | None = None,
) -> str:
    """`shown` is the content of report.json."""
    latest, scores = (records[-1] if records else {} for records in (metrics, evaluations))
    means = [key for key in scores if key.startswith("miou")]
    losses = [key for key in latest if key.startswith("loss/")]
    after_answers = None
    if correction and "corrected" in shown:
        of_answers = template("correction.html", config, shown["corrected"]["classes"])
        after_answers = of_answers.render(shown["corrected"] | correction, verdict=verdict_on(correction))
    return template("page.html", config, config.classes).render(
        shown,
        after_answers=after_answers,
        title=title,
        policy=POLICY,
        style=STYLE,
        headings=PICTURE_TITLES,
        step=scores.get("step") or latest.get("step", 0),
        headline=scores and headline(scores),
        verdict=verdict,
        charts=charts_of(evaluations, means) + charts_of(metrics, [*losses, *OTHER_CURVES]),
        columns=list(_columns(config.classes, scores, latest)),
        absent=scores.get("absent_classes", ()),
    )


def template(name: str, config: ConfigDict, classes: Sequence[str]) -> Any:
    from jinja2 import Environment, FileSystemLoader

    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True
    )
    environment.globals["colours"] = dict(
        zip(classes, map(tuple, palette_of(config, classes).tolist()), strict=False)
    )
    return environment.get_template(name)


def evaluation_as_json(confusion: np.ndarray | None, rows: dict[str, list[Row]]) -> dict[str, Any]:
    pictures = {name: as_json(some) for name, some in rows.items()}
    return {"confusion": None if confusion is None else confusion.tolist(), "pictures": pictures}


def as_json(rows: Sequence[Row]) -> list[dict[str, Any]]:
    return [{"name": name, "panels": {k: _data_url(x) for k, x in panels.items()}} for name, panels in rows]


def _data_url(picture: np.ndarray) -> str:
    Image.fromarray(picture).save(encoded := io.BytesIO(), "PNG")
    return "data:image/png;base64," + base64.b64encode(encoded.getvalue()).decode()


def _columns(classes: Sequence[str], scores: dict[str, Any], latest: dict[str, Any]) -> Iterator[_Column]:
    columns = (
        ("IoU", scores.get("iou", {}), "", 100, "%.1f"),
        ("Dice", scores.get("dice", {}), "", 100, "%.1f"),
        ("Pull weight", latest, "pull/class_weight/", None, "%.3f"),
        ("Cross-domain similarity", latest, "pull/similarity/", 1, "%.3f"),
    )
    for title, record, prefix, full, form in columns:
        if known := {name: x for name in classes if (x := record.get(prefix + name)) is not None}:
            yield _Column(title, known, full or max(known.values()), form)
