"""Patching a finished report. The page is now drawn whole, from the workdir's JSON."""

from collections.abc import Sequence
from typing import Any

from t2s_jax.evaluation.report.page import as_json, template
from t2s_jax.inference.pictures import Row


def adaptation_section(
    verdict: dict[str, Any], meanings: dict[str, str], rows: Sequence[Row], classes: Sequence[str]
) -> str:
    return str(template("parts.html", classes).module.adaptation(verdict, meanings, as_json(rows)))


def has_first_section(page: str) -> bool:
    return "</section>" in page


def with_first_section(page: str, section: str) -> str:
    head, _, rest = page.partition("</p>")
    return f"{head}</p><section>{section}</section>{rest.rpartition('</section>')[2]}"
