"""CSV files that Excel opens rightly, and in which a user's text stays text."""

import csv
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from t2s_jax.runtime.ledger import Ledger

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_text(name: str) -> str:
    """A spreadsheet would run a formula."""
    return f"'{name}" if name.lstrip(" ").startswith(_FORMULA_STARTS) else name


def write_table(path: Path, headings: list[str], rows: Iterable[list[Any]], ledger: Ledger) -> None:
    with (
        ledger.replacing(path) as scratch,
        # Excel takes it for UTF-8 only with the byte order mark.
        scratch.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        table = csv.writer(file)
        table.writerow(map(as_text, headings))
        table.writerows(rows)
