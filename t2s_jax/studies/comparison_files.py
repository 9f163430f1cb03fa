"""The files of `compare`. Names stay text in each."""

import base64
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
from matplotlib.figure import Figure

from t2s_jax.arithmetic import ceil_div, thinned
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.spreadsheets import as_text, write_table
from t2s_jax.studies.comparing import Run, scores_by_class
from t2s_jax.studies.figures import figure_style

FILES = ("compare.html", "curves.pdf", "classes.csv", "classes.tex", "compare.json")
_COLUMNS = 3
_MOST_POINTS = 2000
_LINES = ("-", "--", ":", "-.")
_IN_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


def write_comparison(
    folder: Path, runs: Sequence[Run], entries: list[dict[str, Any]], tolerance: float, ledger: Ledger
) -> None:
    page, curves, spreadsheet, latex, numbers = (folder / name for name in FILES)
    ledger.write_json(numbers, {"runs": entries})
    scores = scores_by_class(runs)
    classes = sorted(
        dict.fromkeys(name for each in scores.values() for name in each), key=lambda name: name == "mIoU"
    )
    headings = ["class", *(title for name in scores for title in (name, f"{name} sd"))]
    cells = {name: [each.get(name, (None, None)) for each in scores.values()] for name in classes}
    rows = (
        [as_text(name), *("" if x is None else f"{x:.2f}" for cell in cells[name] for x in cell)]
        for name in classes
    )
    write_table(spreadsheet, headings, rows, ledger)
    table = [["class", *scores], *([name, *map(_mean_and_sd, cells[name])] for name in classes)]
    ledger.write_text(latex, _as_latex(table))

    with mpl.rc_context(figure_style()):
        figure = _curves(runs)
        with ledger.replacing(curves) as scratch:
            figure.savefig(scratch, format="pdf", metadata={"CreationDate": None})
        figure.savefig(picture := io.BytesIO(), format="png", dpi=130)
    template = jinja2.Template(Path(__file__).with_name("compare.html").read_text("utf-8"), autoescape=True)
    shown = base64.b64encode(picture.getvalue()).decode()
    ledger.write_text(
        page, template.render(first=runs[0], entries=entries, table=table, picture=shown, tolerance=tolerance)
    )


def _mean_and_sd(cell: tuple[float | None, float | None]) -> str:
    return " ± ".join(f"{each:.1f}" for each in cell if each is not None)


def _as_latex(table: list[list[str]]) -> str:
    def escaped(text: str) -> str:
        text = re.sub(
            r"[\\~^<>|\[*&%$#_{}]",
            lambda found: _IN_LATEX.get(found[0], "\\" + found[0]),
            " ".join(text.split()),
        )
        return text.replace("±", r"$\pm$")

    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in table)
    columns = "l" + "r" * (len(table[0]) - 1)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\hline",
            header,
            r"\hline",
            *rows,
            r"\hline",
            r"\end{tabular}",
            "",
        ]
    )


def _curves(runs: Sequence[Run]) -> Figure:
    logged = dict.fromkeys(key for run in runs for line in run.metrics[-1:] for key in line)
    keys = [key for key in logged if key.startswith("loss/") or key == "confident_share"]
    if not keys or any(run.evaluations for run in runs):
        keys.append("miou")
    rows = ceil_div(len(keys), _COLUMNS)
    figure = Figure(figsize=(9, 2.3 * rows + 0.2 * ceil_div(len(runs), _COLUMNS)))
    for place, key in enumerate(keys, 1):
        axes = figure.add_subplot(rows, _COLUMNS, place, title=key, xlabel="step")
        for number, run in enumerate(runs):
            lines = [x for x in (run.evaluations if key == "miou" else run.metrics) if x.get(key) is not None]
            lines = list(thinned(lines, _MOST_POINTS))
            style: dict[str, Any] = {
                "ls": _LINES[number % len(_LINES)],
                "marker": "o" if len(lines) < 20 else "",
                "markersize": 3,
            }
            axes.plot([x["step"] for x in lines], [x[key] for x in lines], f"C{number}", linewidth=1, **style)
    figure.legend(
        figure.axes[0].lines, [run.name for run in runs], loc="outside lower center", ncols=_COLUMNS
    )
    return figure
