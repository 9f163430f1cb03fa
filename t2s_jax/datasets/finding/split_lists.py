"""Splits that files tell apart: Pascal VOC's and YOLO's lists, and a YOLO data set's YAML."""

import os
from collections.abc import Sequence
from pathlib import Path

from t2s_jax.datasets.finding.folder_names import SPLIT_OF, meaning_of
from t2s_jax.datasets.finding.list_file import names_any
from t2s_jax.datasets.finding.splits import no_such_split
from t2s_jax.datasets.finding.walking import Found, suffix_of
from t2s_jax.errors import UserError
from t2s_jax.formats.text import read_yaml


def usual_name(split: str) -> str:
    return SPLIT_OF.get(split.lower(), split.lower())


def split_list(root: Path, files: Sequence[Found], split: str, names: Sequence[str]) -> list[str]:
    """The lists and folders that hold the split's images. Empty if no file says."""
    of_voc = [file for file in files if file.folders[-2:] == ("ImageSets", "Segmentation")]
    lists = (
        {usual_name(file.stem): [file.path] for file in of_voc} or _in_yaml(files) or _by_name(files, names)
    )
    if usual_name(split) in lists:
        return lists[usual_name(split)]
    if lists.keys() & SPLIT_OF.keys():
        raise no_such_split(root, split, {(name,) for name in lists})
    return next(iter(lists.values())) if len(lists) == 1 else []


def _by_name(files: Sequence[Found], names: Sequence[str]) -> dict[str, list[str]]:
    """One list alone splits nothing."""
    texts = [file for file in files if suffix_of(file) == ".txt" and len(file.folders) < 3]
    named = [
        file for file in texts if meaning_of(file.stem).split and set(meaning_of(file.stem).rest) <= {"list"}
    ]
    lists = {
        meaning_of(file.stem).split: [file.path] for file in sorted(named) if names_any(file.path, names)
    }
    return lists if len(lists) > 1 else {}


def _in_yaml(files: Sequence[Found]) -> dict[str, list[str]]:
    for file in sorted(
        each for each in files if suffix_of(each) in (".yaml", ".yml") and len(each.folders) < 2
    ):
        try:
            content = read_yaml(file.path)
        except UserError:
            continue  # if its names are needed, its error is shown
        if isinstance(content, dict) and "names" in content:
            given = {usual_name(key): value for key, value in content.items() if usual_name(key) in SPLIT_OF}
            lists = {split: _located(Path(file.path).parent, value) for split, value in given.items()}
            lists = {split: paths for split, paths in lists.items() if paths}
            if len(set(map(tuple, lists.values()))) > 1:
                return lists
    return {}


def _located(folder: Path, given: object) -> list[str]:
    """A path may be another machine's, so the longest ending of it that exists here counts."""
    found = []
    for each in filter(None, given if isinstance(given, list) else [given]):
        parts = [part for part in str(each).replace("\\", "/").split("/") if part not in ("", ".", "..")]
        endings = (os.path.join(folder, *parts[start:]) for start in range(len(parts)))
        found += [path for path in endings if os.path.exists(path)][:1]
    return found
