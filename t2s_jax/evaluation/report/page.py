"""report.html: one page that needs no network and runs no script."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np
from PIL import Image

from t2s_jax.datasets.label_spaces import display_palette
from t2s_jax.evaluation.metrics import headline
from t2s_jax.evaluation.report.charts import charts_of
from t2s_jax.inference.pictures import Row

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
.bar { background: #2b6cb0; height: .8em; }
"""
OTHER_CURVES = ("confident_share", "pull/gradient_ratio", "learning_rate")
PICTURE_TITLES = {
    "training": "Training crops",
    "val": "Validation images",
    "worst": "The worst validation images",
}


def render_report(
    title: str,
    classes: Sequence[str],
    metrics: Records,
    evaluations: Records,
    confusion: np.ndarray | None,
    rows: dict[str, list[Row]],
) -> str:
    latest, scores = (records[-1] if records else {} for records in (metrics, evaluations))
    names = _with_swatches(classes)
    means = [key for key in scores if key.startswith("miou")]
    losses = [key for key in latest if key.startswith("loss/")]
    status = f"Step {scores.get('step') or latest.get('step', 0)}"
    status += f": {headline(scores)}" if scores else ""
    sections = {
        "Curves": _flow(charts_of(evaluations, means) + charts_of(metrics, [*losses, *OTHER_CURVES])),
        "Classes": _class_table(classes, names, scores, latest),
        "Confusion": "" if confusion is None else _confusion_table(confusion, classes, names),
    }
    legend = _legend(classes)
    sections |= {PICTURE_TITLES[key]: legend + "".join(map(_pictures, some)) for key, some in rows.items()}
    body = "".join(f"<h2>{name}</h2>{content}" for name, content in sections.items() if content)
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}"><style>{STYLE}</style>'
        f"<h1>{escape(title)}</h1><p>{status}</p>{body}</html>\n"
    )


def adaptation_section(
    verdict: dict[str, Any], meanings: dict[str, str], rows: Sequence[Row], classes: Sequence[str]
) -> str:
    kept = "the fine-tuned model" if verdict["kept"] == "adapted" else "the head start"
    parts = [f"<h2>Adaptation</h2><p>This workdir opens <b>{kept}</b>: {escape(verdict['reason'])}.</p>"]
    signs = [(meanings[name], sign) for name, sign in verdict["signs"].items() if name in meanings]
    if signs:
        lines = (
            f"<tr><th>{escape(text)}</th><td>{s['start']:.3g}</td><td>{s['adapted']:.3g}</td></tr>"
            for text, s in signs
        )
        parts.append(f"<table><tr><th>Sign</th><th>before</th><th>after</th></tr>{''.join(lines)}</table>")
    if names := "".join(f"<li>{escape(name)}</li>" for name in verdict["worth_labelling"]):
        parts.append(
            "<h3>Most worth labelling</h3><p>The model is unsure of these target images, and they differ "
            f"from each other. Label them, and pass their folder as --labelled.</p><ol>{names}</ol>"
        )
    return "".join([*parts, _legend(classes), *map(_pictures, rows)])


def has_first_section(page: str) -> bool:
    return "</section>" in page


def with_first_section(page: str, section: str) -> str:
    """Puts `section` under the page's status line, in place of any that was put there before."""
    head, _, rest = page.partition("</p>")
    return f"{head}</p><section>{section}</section>{rest.rpartition('</section>')[2]}"


def _with_swatches(classes: Sequence[str]) -> list[str]:
    return [
        f'<span class="swatch" style="background: rgb{tuple(colour.tolist())}"></span>{escape(name)}'
        for name, colour in zip(classes, display_palette(classes), strict=False)
    ]


def _legend(classes: Sequence[str]) -> str:
    return _flow("".join(f"<span>{name}</span>" for name in [*_with_swatches(classes), "(black: ignored)"]))


def _flow(content: str) -> str:
    return f'<div class="row">{content}</div>'


def _class_table(
    classes: Sequence[str], names: Sequence[str], scores: dict[str, Any], latest: dict[str, Any]
) -> str:
    columns = {
        "IoU": (100, [scores.get("iou", {}).get(name) for name in classes]),
        "Dice": (100, [scores.get("dice", {}).get(name) for name in classes]),
        "Pull weight": (None, [latest.get(f"pull/class_weight/{name}") for name in classes]),
        "Cross-domain similarity": (1, [latest.get(f"pull/similarity/{name}") for name in classes]),
    }
    marks = [" (not in val)" * (name in scores.get("absent_classes", ())) for name in classes]
    header, lines = (
        "<th>Class</th>",
        [f"<th>{name}{mark}</th>" for name, mark in zip(names, marks, strict=True)],
    )
    for title, (full, values) in columns.items():
        if known := [value for value in values if value is not None]:
            header += f'<th colspan="2" style="text-align: left">{title}</th>'
            lines = [line + _bar(v, full or max(known)) for line, v in zip(lines, values, strict=True)]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in [header, *lines]) + "</table>"


def _bar(value: float | None, full: float) -> str:
    if value is None:
        return "<td>n/a</td><td></td>"
    bar = f'<div class="bar" style="width: {max(value, 0) / full * 140:.0f}px"></div>'
    return f'<td>{value:.{1 if full == 100 else 3}f}</td><td style="width: 150px">{bar}</td>'


def _confusion_table(confusion: np.ndarray, classes: Sequence[str], names: Sequence[str]) -> str:
    shares = confusion / np.maximum(confusion.sum(1, keepdims=True), 1)
    lines = ["<th></th>" + "".join(f'<th><span class="turned">{escape(n)}</span></th>' for n in classes)]
    for name, row in zip(names, shares, strict=True):
        cells = (
            f'<td style="background: rgba(66, 153, 225, {x:.2f})">{100 * x:.0f}</td>'
            if x >= 0.005
            else "<td></td>"
            for x in row
        )
        lines.append(f"<th>{name}</th>{''.join(cells)}")
    return (
        "<p>Percent of each labelled class (row) that is predicted as each class (column).</p>"
        f'<div class="wide"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'
    )


def _pictures(row: Row) -> str:
    figures = []
    for caption, picture in row.panels.items():
        encoded = io.BytesIO()
        Image.fromarray(picture).save(encoded, "PNG")
        source = "data:image/png;base64," + base64.b64encode(encoded.getvalue()).decode()
        figures.append(
            f'<figure><figcaption>{caption}</figcaption><img alt="{caption}" src="{source}"></figure>'
        )
    return (f"<h3>{escape(row.name)}</h3>" if row.name else "") + _flow("".join(figures))
