"""The figures of `analyze`, which set checkpoints side by side."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from t2s_jax.runtime.ledger import Ledger
from t2s_jax.studies.analysis import Analysis

Analyses = dict[str, Analysis]

STYLE = {
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "pdf.fonttype": 42,  # publishers refuse Type 3
    "text.parse_math": False,  # a name with $ in it stays text
}


def figure_style() -> Any:
    """Matplotlib takes a letter that its own font lacks from the next family that has it."""
    noto = [name for name in font_manager.get_font_names() if name.startswith("Noto Sans")]
    return STYLE | {"font.family": ["DejaVu Sans", *sorted(noto)]}


def figure_files(folder: Path) -> list[Path]:
    names = ("similarity", "ccd", "pdd", "tsne", "predictions")
    return [folder / f"{name}.{suffix}" for name in names for suffix in ("png", "pdf")]


def save_figures(
    analyses: Analyses, classes: Sequence[str], palette: np.ndarray, folder: Path, ledger: Ledger
) -> None:
    colours = palette / 255
    with mpl.rc_context(figure_style()):
        figures = {
            "similarity": _bars(analyses, classes, similarity="Cross-domain similarity", iou="IoU (%)"),
            "ccd": _bars(analyses, classes, ccd="Class centre distance"),
            "pdd": _bars(analyses, classes, pdd="Pixel discrimination distance"),
            "tsne": _embeddings(analyses, classes, colours),
            "predictions": _predictions(analyses, classes, colours),
        }
        for path in figure_files(folder):
            with ledger.replacing(path) as scratch:
                figures[path.stem].savefig(scratch, dpi=200, bbox_inches="tight")


def _bars(analyses: Analyses, classes: Sequence[str], **measures: str) -> Figure:
    figure = Figure(figsize=(max(4.5, 0.37 * len(classes)), 0.9 + 1.8 * len(measures)))
    column = figure.subplots(len(measures), squeeze=False, sharex=True)[:, 0]
    width = 0.8 / len(analyses)
    places = np.arange(len(classes))
    for axes, (key, title) in zip(column, measures.items(), strict=True):
        bars = [
            axes.bar(
                places - 0.4 + (i + 0.5) * width, np.array(list(each.numbers[key].values()), float), width
            )
            for i, each in enumerate(analyses.values())
        ]
        axes.set_ylabel(title)
        axes.set_xticks(places, classes, rotation=45, ha="right", rotation_mode="anchor")
    figure.legend(bars, list(analyses), loc="outside upper center", ncols=min(len(analyses), 3))
    return figure


def _embeddings(analyses: Analyses, classes: Sequence[str], colours: np.ndarray) -> Figure:
    figure = Figure(figsize=(3.6 * len(analyses), 4.2))
    row = figure.subplots(1, len(analyses), squeeze=False)[0]
    markers = {"source": "o", "target": "x"}
    for axes, (name, analysis) in zip(row, analyses.items(), strict=True):
        points, label, from_target = analysis.embedding
        for marker, chosen in zip(markers.values(), (~from_target, from_target), strict=True):
            axes.scatter(
                *points[chosen].T, s=5, c=colours[label[chosen]], marker=marker, linewidths=0.4, alpha=0.7
            )
        axes.set_title(name)
        axes.axis("off")
    domains = [Line2D([], [], color="black", ls="", marker=m, label=n) for n, m in markers.items()]
    _class_legend(figure, classes, colours, domains)
    return figure


def _predictions(analyses: Analyses, classes: Sequence[str], colours: np.ndarray) -> Figure:
    rows = next(iter(analyses.values())).rows
    columns = [(caption, [row.panels[caption] for row in rows]) for caption in ("image", "label")]
    columns += [(name, [row.panels["prediction"] for row in each.rows]) for name, each in analyses.items()]
    height, width = columns[0][1][0].shape[:2]
    figure = Figure(figsize=(2 * len(columns), 2.05 * height / width * len(rows) + 0.9))
    grid = figure.subplots(len(rows), len(columns), squeeze=False)
    for column, (title, pictures) in zip(grid.T, columns, strict=True):
        column[0].set_title(title)
        for axes, picture in zip(column, pictures, strict=True):
            axes.imshow(picture, interpolation="nearest")
            axes.axis("off")
    _class_legend(figure, classes, colours)
    return figure


def _class_legend(
    figure: Figure, classes: Sequence[str], colours: np.ndarray, more: Sequence[Line2D] = ()
) -> None:
    handles = [*(Patch(color=colour) for colour in colours[: len(classes)]), *more]
    labels = [*classes, *(str(line.get_label()) for line in more)]
    columns = max(int(figure.get_figwidth() / 1.05), 1)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=1)
