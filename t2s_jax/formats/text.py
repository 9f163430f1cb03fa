"""Text files, as editors on any system save them, within limits on size and nesting."""

import csv
import json
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from t2s_jax.errors import UserError
from t2s_jax.packages import require

COMMENT = re.compile(r"```|#(?![0-9a-fA-F]{6}\b|[A-Z/0]+[!?]|N/A|\d+\W*[^\W\d]{2}|\d+$)")
"""A colour, a spreadsheet's error, or a name such as #2 pencil, is no comment."""
MOST_BYTES = 200 * 10**6
MOST_YAML_BYTES = 10**6


def composed(text: str) -> str:
    """macOS stores an accent apart from its letter."""
    return unicodedata.normalize("NFC", text)


def as_name(value: object) -> str:
    if not isinstance(value, str | int) or not (name := composed(str(value)).strip("\0").strip()):
        raise ValueError(f"a class has no name, but {value!r}")
    return name


def decoded(raw: bytes, errors: str = "strict") -> str:
    return raw.decode(json.detect_encoding(raw), errors)


def require_at_most(path: Path | str, most_bytes: int = MOST_BYTES) -> None:
    if os.stat(path).st_size > most_bytes:
        raise UserError(f"{path} is larger than {most_bytes // 10**6} MB, the limit for its kind. Split it.")


def read_text(path: Path | str, most_bytes: int = MOST_BYTES) -> str:
    try:
        require_at_most(path, most_bytes)
        return decoded(Path(path).read_bytes())
    except (OSError, UnicodeError) as error:
        raise UserError(f"Cannot read {path}: {error}. It must be a text file, saved as UTF-8.") from error


def content_lines(text: str) -> list[str]:
    """Without blank lines and comments."""
    lines = (line.strip() for line in composed(text).splitlines())
    return [line for line in lines if line and not COMMENT.match(line)]


def read_lines(path: Path) -> list[str]:
    return [line.strip('"') for line in content_lines(read_text(path))]


def as_rows(lines: list[str]) -> list[list[str]]:
    """A table's cells, without its title and empty rows. It is cut at spaces if it has no other mark."""
    lines = [line for line in lines if not line.lower().startswith("sep=")]
    mark = max("\t;|,", key=lambda each: sum(each in line for line in lines))
    if 2 * sum(mark in line for line in lines) < len(lines):
        mark = " "
    try:
        rows = [[c.strip() for c in row] for row in csv.reader(lines, delimiter=mark, skipinitialspace=True)]
    except csv.Error:
        return [[line] for line in lines]
    rows = [row for row in rows if any(row)]
    wide = [i for i, row in enumerate(rows) if sum(map(bool, row)) > 1]
    return rows[wide[0] :] if 2 * len(wide) > len(rows) and mark != " " else rows


def read_json(
    path: Path | str, most_bytes: int = MOST_BYTES, compact: Callable[[dict[str, Any]], Any] | None = None
) -> Any:
    """`compact` replaces each object as soon as it has been parsed."""
    with well_formed(path, "JSON"):
        return json.loads(read_text(path, most_bytes), object_hook=compact)


def read_yaml(path: Path | str) -> Any:
    """Every value stays text, so that a class called `no` keeps its name."""
    require(f"Reading {path}", "yaml")
    import yaml

    with well_formed(path, "YAML"):
        try:
            return yaml.load(read_text(path, MOST_YAML_BYTES), yaml.BaseLoader)
        except yaml.YAMLError as error:
            raise ValueError(error) from error


@contextmanager
def well_formed(path: Path | str, kind: str) -> Iterator[None]:
    """Whatever a file of the wrong structure raises in the block becomes a `UserError`."""
    try:
        yield
    except RecursionError:
        raise UserError(f"{path} is nested too deeply to be {kind}. Export it again.") from None
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else " ".join(str(error).split())[:200]
        raise UserError(f"Cannot read {path} as {kind}: {cause}. Correct it, or export it again.") from error
