"""The files in which data sets and labelling tools list their classes."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from t2s_jax.constants import IGNORE
from t2s_jax.errors import UserError
from t2s_jax.formats.masks.label_table import Colour
from t2s_jax.formats.text import (
    as_rows,
    composed,
    content_lines,
    read_json,
    read_text,
    read_yaml,
    well_formed,
)

MOST_BYTES = 10**6
NAMES = re.compile(
    r"_?(class(es)?|labels?|label_?map|(class|label)[_-]?(names|dict|map|list|colou?rs)(_seg)?|objectinfo\d+)"
    r"\.(txt|csv|tsv)|.*\.names|data(set)?\.(ya?ml|json)|(classes|id2label)\.json",
    re.IGNORECASE,
)
NAME_TITLES = (
    "name",
    "names",
    "class_name",
    "class_names",
    "label_name",
    "class",
    "classes",
    "label",
    "category",
)
ID_TITLES = ("id", "idx", "index", "class_id", "label_id", "value", "pixel_value", "label", "class")
COLOUR_TITLES = (("r", "g", "b"), ("red", "green", "blue"))


class Entry(NamedTuple):
    name: str
    value: int
    colour: Colour | None = None


def read_classes(path: Path, held: Collection[object] = ()) -> list[Entry]:
    """Empty for a YAML or JSON file that is about something else.

    `held` are values that the masks hold. They tell the name "Route 66" from the name "Route" with an id.
    """
    if not content_lines(read_text(path, MOST_BYTES)):
        raise UserError(f"{path} is empty. Write the classes' names in it, one on each line.")
    with well_formed(path, "a list of classes"):
        if path.suffix.lower() in (".yaml", ".yml"):
            entries = _from_tree(read_yaml(path), bare=False)
        elif path.suffix.lower() == ".json":
            entries = _from_tree(read_json(path, MOST_BYTES), bare=not path.stem.lower().startswith("data"))
        else:
            entries = _from_lines(content_lines(read_text(path, MOST_BYTES)), held)
    if entries and entries[0].name == "__ignore__":  # LabelMe counts it as -1
        entries = [Entry(each.name, i) for i, each in enumerate(entries[1:])]
    if path.name.lower().startswith("objectinfo"):  # ADE20K's 0 is unlabelled
        entries.append(Entry("ignore", 0))
    if any(not each.name for each in entries):
        raise UserError(f"A class in {path} has no name. Give it one.")
    return entries


def _from_tree(content: Any, bare: bool) -> list[Entry]:
    if isinstance(content, dict):
        if "regions_class_order" in content:  # nnU-Net's nested regions: each is painted with one value
            names = [name for name in content["labels"] if name not in ("background", "ignore")]
            content = {
                "labels": {"background": 0} | dict(zip(names, content["regions_class_order"], strict=True))
            }
        default = content if bare else []
        content = next(
            (content[key] for key in ("names", "labels", "classes", "id2label") if key in content), default
        )
    elif not bare:
        return []
    if isinstance(content, str):  # a folder, as in `labels: train/labels`
        return []
    entries = []
    for key, value in content.items() if isinstance(content, dict) else enumerate(content):
        number, name = (key, value) if str(key).isdecimal() else (value, key)
        if not isinstance(name, str | int) or not isinstance(number, str | int):
            raise ValueError("each class must be one name with one number")
        entries.append(Entry(composed(str(name)).strip(), int(number)))
    return sorted(entries, key=lambda each: each.value)


def _from_lines(lines: list[str], held: Collection[object]) -> list[Entry]:
    exported = [re.fullmatch(r"(.*?):(\d+),(\d+),(\d+):.*", line) for line in lines]  # by CVAT
    if all(exported):
        return [Entry(m[1], i, tuple(map(int, m.groups()[1:]))) for i, m in enumerate(filter(None, exported))]
    if any(line.endswith("::") for line in lines):
        raise ValueError(f"the line {lines[exported.index(None)]!r} is not name:red,green,blue::")
    rows = as_rows(lines)
    if len(rows) > 2 and len(rows[0]) == 1 and rows[1][0] == "0":  # a title
        lines = lines[-len(rows) + 1 :]
        rows = rows[1:]
    titles = [cell.lower().replace(" ", "_") for cell in rows[0]]
    is_table = len(titles) > 1 and (re.search("[,;|\t]", lines[-1]) or any(map(_is_number, rows[-1])))
    if is_table and set(titles) & set(NAME_TITLES) and not any(map(_is_number, titles)):
        if len(rows) == 1:
            raise ValueError("it has a header and no class")
        return [_by_titles(titles, row, i) for i, row in enumerate(rows[1:])]
    numbered = [_by_content(" ".join(row), i) for i, row in enumerate(rows)]
    entries = list(filter(None, numbered))
    # Names such as "zone 1" and "zone 2" are no table.
    distinct = len({each.name for each in entries}) == len({each.value for each in entries}) == len(entries)
    distinct = distinct and _numbers_are_ids(lines, entries, held)
    if distinct and all(numbered):
        return entries
    if distinct and len(rows) > 2 and all(numbered[1:]) and not numbered[0] and _is_header(lines[0]):
        raise ValueError(f"its first line, {lines[0]!r}, has no number and no column called name")
    names = rows[0] if len(lines) == 1 and "," in lines[0] else [line.strip('",; \t') for line in lines]
    names = names[1:] if names[0].lower() in NAME_TITLES else names
    return [Entry(name, i) for i, name in enumerate(filter(None, names))]


def _is_header(line: str) -> bool:
    titles = re.split(r"[\s,;|]+", line.lower())
    return len(titles) > 1 and bool(re.search("[,;|\t]", line) or set(titles) & set(ID_TITLES))


def _numbers_are_ids(lines: list[str], entries: list[Entry], held: Collection[object]) -> bool:
    """Where only a space parts a number from a name, it may belong to the name, as in "Boeing 747"."""
    if any(re.search(r"[,;:=|\t]|  ", line) for line in lines) or any(each.colour for each in entries):
        return True
    values = {each.value for each in entries}
    if 0 in values or values == set(range(1, len(entries) + 1)):
        return not any(line.startswith("#") for line in lines)
    if held:
        return not values.difference(range(len(entries) + 1), [IGNORE]).isdisjoint(held) or IGNORE in values
    return max(values, default=0) <= IGNORE and all(line[0].isdigit() for line in lines)


def _by_titles(titles: list[str], row: list[str], position: int) -> Entry:
    cells = dict(zip(titles, row, strict=False))
    named = [cells[title] for title in NAME_TITLES if title in cells]
    name = next((each for each in named if not _is_number(each)), named[0])
    if any(title in cells and not _is_number(cells[title]) for title in ID_TITLES[:-2]):
        raise ValueError(f"the class {name} has no whole number as its id")
    value = next(
        (int(float(cells[title])) for title in ID_TITLES if _is_number(cells.get(title, ""))), position
    )
    for channels in COLOUR_TITLES:
        if set(channels) <= cells.keys():
            return Entry(name, value, tuple(int(float(cells[each])) for each in channels))
    coloured = (cell for title, cell in cells.items() if re.search("colou?r|rgb|hex", title))
    found = _by_content(f"x {next(coloured, '')}", position)
    return Entry(name, value, found.colour if found else None)


def _by_content(line: str, position: int) -> Entry | None:
    """A name with an id, a colour or both, before or after it."""
    line = re.sub(r"#([0-9a-fA-F]{6})\b", lambda m: " ".join(map(str, bytes.fromhex(m[1]))), line)
    words = re.sub(r"[,:=()\[\]]", " ", line).split()
    texts = [i for i, word in enumerate(words) if not _is_number(word)]
    if not texts:
        return None
    name = " ".join(words[texts[0] : texts[-1] + 1])
    numbers = [int(float(word)) for word in words[: texts[0]] + words[texts[-1] + 1 :]]
    if len(numbers) not in (1, 3, 4) or (
        len(numbers) > 1 and not all(0 <= n <= IGNORE for n in numbers[-3:])
    ):
        return None
    return Entry(
        name, position if len(numbers) == 3 else numbers[0], tuple(numbers[-3:]) if numbers[1:] else None
    )


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?\d{1,9}(\.0*)?", text) is not None
