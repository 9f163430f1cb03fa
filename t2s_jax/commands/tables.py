"""Tables for the terminal and for Markdown."""

import re
from collections.abc import Sequence
from pathlib import Path

Rows = Sequence[Sequence[str]]


def figure(value: float | None, digits: int = 2) -> str:
    return "n/a" if value is None else f"{value:.{digits}f}"


def plain_table(rows: Rows) -> str:
    """The first row is the header. The first column is aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def markdown_table(rows: Rows) -> str:
    """Every cell stays text."""
    cells = [[re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", " ".join(c.split())) for c in row] for row in rows]
    cells.insert(1, ["---"] * len(rows[0]))
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)


def short_names(paths: Sequence[str]) -> dict[str, str]:
    """Each path under as few of its last parts as tell them all apart."""
    parts = {Path(path).resolve().parts: path for path in paths}
    length = 1
    while len({each[-length:] for each in parts}) < len(parts):
        length += 1
    return {"/".join(each[-length:]): path for each, path in parts.items()}
