"""Line charts as inline SVG."""

from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from t2s_jax.arithmetic import thinned

Points = Sequence[tuple[float, float]]

WIDTH = 360
HEIGHT = 200
LEFT = 48
BOTTOM = 24
MARGIN = 14
MOST_POINTS = 1000


def line_chart(title: str, points: Points) -> str:
    """A figure of one curve against the step. Empty if there are no points."""
    from matplotlib.ticker import MaxNLocator

    if not points:
        return ""
    steps, values = np.array(thinned(points, MOST_POINTS), float).T
    x_ticks = MaxNLocator(4, integer=True).tick_values(0, max(steps.max(), 1))
    y_ticks = MaxNLocator(4).tick_values(min(values.min(), 0), max(values.max(), 1e-9))

    def x(step: float) -> float:
        return round(float(np.interp(step, (x_ticks[0], x_ticks[-1]), (LEFT, WIDTH - MARGIN - 6))), 1)

    def y(value: float) -> float:
        return round(float(np.interp(value, (y_ticks[0], y_ticks[-1]), (HEIGHT - BOTTOM, MARGIN))), 1)

    shapes = [
        f'<path class="grid" d="M{LEFT} {y(tick)}H{x(x_ticks[-1])}"/>'
        f'<text x="{LEFT - 6}" y="{y(tick) + 4}" text-anchor="end">{tick:g}</text>'
        for tick in y_ticks
    ]
    shapes += [f'<text x="{x(t)}" y="{HEIGHT - 6}" text-anchor="middle">{t:g}</text>' for t in x_ticks]
    path = " ".join(f"{x(step)},{y(value)}" for step, value in zip(steps, values, strict=True))
    shapes.append(f'<polyline points="{path}"/><circle cx="{x(steps[-1])}" cy="{y(values[-1])}" r="3"/>')
    return (
        f"<figure><figcaption>{escape(title)} <b>{points[-1][1]:.4g}</b></figcaption>"
        f'<svg width="{WIDTH}" height="{HEIGHT}" role="img">{"".join(shapes)}</svg></figure>'
    )


def charts_of(records: Sequence[Mapping[str, float]], keys: Sequence[str]) -> str:
    return "".join(
        line_chart(key, [(r["step"], r[key]) for r in records if r.get(key) is not None]) for key in keys
    )
