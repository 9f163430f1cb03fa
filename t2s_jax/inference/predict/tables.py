"""summary.csv, objects.csv and annotations.json, which cover everything in an output folder's journal."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from t2s_jax.inference.predict.journal import Entry
from t2s_jax.inference.predict.measuring import Measured
from t2s_jax.inference.predict.naming import FORMAT_ENDINGS, OBJECTS, frame_stem, result_path, usual_stem
from t2s_jax.inference.predict.prelabels import CocoPart, coco_parts_in, write_coco
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.spreadsheets import as_text, write_table

SUMMARY = "summary.csv"
ANNOTATIONS = "annotations.json"
OBJECTS_TABLE = "objects.csv"
_OWN_COLUMNS = ("image", "confidence", "area_unit", "result", "checkpoint", "zoom")


def write_tables(output: Path, entries: Sequence[Entry], ledger: Ledger) -> list[tuple[str, str]]:
    """Returns the inputs whose outlines are lost, each with what to do."""
    entries = sorted((each for each in entries if each.frames), key=lambda each: each.stem)
    names = _distinct_names(entries)
    if entries or ledger.lists(output / SUMMARY):
        _write_summary(output, entries, names, ledger)
    return _write_objects(output, entries, names, ledger) + _write_annotations(output, entries, names, ledger)


def _distinct_names(entries: Sequence[Entry]) -> dict[str, str]:
    """By stem: the shortest of an input's names that no other has."""
    options = {each.stem: (each.name, each.given, each.place, each.stem) for each in entries}
    uses = Counter((rank, name) for some in options.values() for rank, name in enumerate(some))
    return {
        stem: next(name for rank, name in enumerate(some) if name and uses[rank, name] == 1)
        for stem, some in options.items()
    }


def _frame_name(name: str, measured: Measured) -> str:
    return name if measured.frame is None else f"{name}/{measured.frame:06}"


def _write_summary(output: Path, entries: Sequence[Entry], names: dict[str, str], ledger: Ledger) -> None:
    """A class that an image's model does not know has an empty cell."""
    classes = list(dict.fromkeys(name for each in entries for name in each.classes))
    has_areas = any(measured.areas for each in entries for measured in each.frames)
    has_renamed = any(each.stem != usual_stem(each.name) for each in entries)
    has_several_models = len({each.model for each in entries if each.model}) > 1
    headings = ["image", "confidence", *(f"{x} (class)" if x in _OWN_COLUMNS else x for x in classes)]
    headings += [*(f"{name} area" for name in classes), "area_unit"] * has_areas
    headings += ["result"] * has_renamed + ["checkpoint"] * has_several_models + ["zoom"]

    def row_of(entry: Entry, measured: Measured) -> list[Any]:
        pixels = dict(zip(entry.classes, measured.pixels, strict=True))
        areas = dict(zip(entry.classes, measured.areas or (), strict=False))
        row: list[Any] = [as_text(_frame_name(names[entry.stem], measured))]
        row.append("" if measured.confidence is None else f"{measured.confidence:.4f}")
        row += [pixels.get(name, "") for name in classes]
        if has_areas:
            row += [f"{areas[name]:.12g}" if name in areas else "" for name in classes]
            row.append(measured.area_unit)
        if has_renamed:
            row.append(as_text(_frame_name(entry.stem, measured)))
        if has_several_models:
            row.append(as_text(entry.checkpoint))
        return [*row, f"{measured.zoom:.4g}" if measured.zoom else ""]

    rows = (row_of(each, measured) for each in entries for measured in each.frames)
    write_table(output / SUMMARY, headings, rows, ledger)


def _write_objects(
    output: Path, entries: Sequence[Entry], names: dict[str, str], ledger: Ledger
) -> list[tuple[str, str]]:
    """Returns the inputs whose objects are lost."""
    counted = [each for each in entries if any(name.endswith(OBJECTS) for name in each.files)]
    has_areas = any(measured.areas for each in counted for measured in each.frames)
    faults = []

    def rows() -> Iterator[list[Any]]:
        for entry, measured in ((each, measured) for each in counted for measured in each.frames):
            image = as_text(_frame_name(names[entry.stem], measured))
            try:
                found = json.loads(
                    result_path(frame_stem(output / entry.stem, measured.frame), OBJECTS).read_bytes()
                )
            except (FileNotFoundError, ValueError):
                faults.append((entry.given, f"The objects of {entry.given} are lost. Segment it again."))
                continue
            for name, *place, area in found:
                size = ["" if area is None else f"{area:.12g}", measured.area_unit] * has_areas
                yield [image, as_text(name), *place, *size]

    if counted:
        headings = ["image", "class", "pixels", "x", "y", *["area", "area_unit"] * has_areas]
        write_table(output / OBJECTS_TABLE, headings, rows(), ledger)
    elif ledger.wrote(output / OBJECTS_TABLE):
        (output / OBJECTS_TABLE).unlink()
    return faults


def _write_annotations(
    output: Path, entries: Sequence[Entry], names: dict[str, str], ledger: Ledger
) -> list[tuple[str, str]]:
    path = output / ANNOTATIONS
    outlined = [each for each in entries if any(x.endswith(FORMAT_ENDINGS["coco"]) for x in each.files)]
    if not outlined:
        is_an_inputs = any(ANNOTATIONS in each.files for each in entries)
        if ledger.wrote(path) and not is_an_inputs:
            path.unlink()
        return []
    earlier = cache(lambda: coco_parts_in(path) if ledger.wrote(path) else {})
    faults = []

    def parts() -> Iterator[tuple[str, Sequence[str], CocoPart]]:
        for entry, measured in ((each, measured) for each in outlined for measured in each.frames):
            name = _frame_name(names[entry.stem], measured)
            hidden = result_path(frame_stem(output / entry.stem, measured.frame), FORMAT_ENDINGS["coco"])
            try:
                yield name, entry.classes, json.loads(hidden.read_bytes())
            except (FileNotFoundError, ValueError):
                known = earlier().get(name) or earlier().get(_frame_name(entry.name, measured))
                if known is None:
                    faults.append((entry.given, f"The outlines of {entry.given} are lost. Segment it again."))
                else:
                    yield name, *known

    with ledger.replacing(path) as scratch, scratch.open("w", encoding="ascii") as file:
        write_coco(file, parts())
    return faults
