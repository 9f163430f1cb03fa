"""Choosing a subset of a data set by a text file of stems, or by patterns."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from fnmatch import fnmatchcase
from itertools import zip_longest
from pathlib import Path

from t2s_jax.datasets.finding.folder_names import SPLIT_OF, words
from t2s_jax.datasets.finding.splits import EVERYTHING
from t2s_jax.errors import EXAMPLES, UserError, abridge
from t2s_jax.formats.images.decoding import SUFFIXES
from t2s_jax.formats.text import as_rows, composed, content_lines, read_lines, read_text

HEADER = re.compile(r"image|img|file|name|path|stem|\bid\b")
SPLIT_TITLES = ("split", "set", "subset")
_OTHER_SPLITS = (
    "trainval",
    "eval",
    "evaluation",
    "all",
    "rest",
    "pretrain",
    "pretraining",
    "tuning",
    "invalid",
)


def listed_names(
    list_file: str, names: Iterable[str], ending: str, problems: list[str], split: str = ""
) -> list[str]:
    """The `names` that a list picks. A line may have folders, an image's `ending` or a suffix.

    The list may be a table. If that has a column `split`, only the rows of `split` count.
    """
    path = Path(list_file).expanduser()
    if "*" in list_file and not path.exists():
        return _matching(list_file.split(","), list(names), problems)
    look_up = _finder(names, ending)
    lines = read_lines(path)
    if not all(map(look_up, lines)):
        lines = _column_of_names(path, look_up, split) or lines
    found = {line: look_up(line) for line in lines}
    if unknown := [line for line, matches in found.items() if not matches]:
        problems.append(f"{path} names images that are not there: {abridge(unknown, EXAMPLES)}. Correct it.")
    if ambiguous := [line for line, matches in found.items() if len(matches) > 1]:
        problems.append(f"{path}: several images are called {abridge(ambiguous)}. Add the folder.")
    if not lines:
        problems.append(f"{path} is empty. Write one image's stem on each line.")
    return sorted({matches[0] for matches in found.values() if len(matches) == 1})


def names_any(list_file: str, names: Iterable[str]) -> bool:
    """Whether a text file is a list of these images."""
    look_up = _finder(names, "")
    try:
        return any(look_up(line) or look_up(line.split()[0]) for line in read_lines(Path(list_file)) if line)
    except UserError:
        return False


def _finder(names: Iterable[str], ending: str) -> Callable[[str], list[str]]:
    whole = set(names)
    by_ending = defaultdict(list)
    for name in whole:
        parts = name.split("/")
        for start in range(len(parts)):
            by_ending["/".join(parts[start:])].append(name)

    def look_up(line: str) -> list[str]:
        entry = line.replace("\\", "/")
        stem, suffix = os.path.splitext(entry)
        if entry.rpartition("/")[2] not in by_ending and suffix.lower() in SUFFIXES:
            entry = stem
        parts = entry.removesuffix(ending).split("/")
        longest = next((n for i in range(len(parts)) if (n := "/".join(parts[i:])) in whole), None)
        return [longest] if longest else by_ending.get("/".join(parts), [])

    return look_up


def _column_of_names(path: Path, look_up: Callable[[str], list[str]], split: str) -> list[str]:
    rows = as_rows(content_lines(read_text(path)))
    if not rows:
        return []
    titles = [cell.lower() for cell in rows[0]]
    if (
        HEADER.search(" ".join(titles))
        and not any(map(look_up, rows[0]))
        and not re.search(r"\d|\.\w", rows[0][-1])
    ):
        rows = rows[1:]
        if (
            split not in ("", EVERYTHING)
            and (at := next((i for i, title in enumerate(titles) if title in SPLIT_TITLES), None)) is not None
        ):
            _require_known_splits(path, rows, at)
            rows = [row for row in rows if _as_split("".join(row[at : at + 1])) == _as_split(split)]
            if not rows:
                raise UserError(f"{path} has no row whose {titles[at]} is {split}. Set `split`.")
    columns = list(zip_longest(*rows, fillvalue=""))

    def worth(column: tuple[str, ...]) -> tuple[int, bool]:
        """A row's number may look like a stem too."""
        return sum(bool(look_up(cell)) for cell in column), column != tuple(map(str, range(len(column))))

    suffixed = [each for each in columns if os.path.splitext(each[0])[1].lower() in SUFFIXES]
    best = max(suffixed or columns, key=worth, default=())
    return list(best) if worth(best)[0] else []


def _require_known_splits(path: Path, rows: list[list[str]], column: int) -> None:
    """A split may have any name, such as holdout or train_extra, but not one that is nearly a usual one."""
    for row in rows:
        name = "".join(row[column : column + 1])
        is_known = name.lower() in _OTHER_SPLITS or not SPLIT_OF.keys().isdisjoint(words(name))
        close = [] if is_known else get_close_matches(name.lower(), SPLIT_OF, n=1, cutoff=0.57)
        if close or not name:
            hint = f"the split {name!r}. Did you mean {close[0]}?" if close else "no split."
            raise UserError(f"In {path}, the row {', '.join(row)} has {hint} Correct it, or remove the row.")


def _as_split(name: str) -> str:
    return SPLIT_OF.get(name.lower(), name.lower())


def _matching(patterns: list[str], names: list[str], problems: list[str]) -> list[str]:
    chosen: set[str] = set()
    for pattern in map(str.strip, patterns):
        matches = [name for name in names if fnmatchcase(f"/{name}", f"*/{composed(pattern)}")]
        if not matches:
            problems.append(f"No image's stem fits the `list` pattern {pattern}. Correct it.")
        chosen.update(matches)
    return sorted(chosen)
