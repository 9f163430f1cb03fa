"""Finding the files of a published data set, however its archives were unpacked."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from t2s_jax.datasets.finding import walking
from t2s_jax.datasets.finding.list_file import listed_names
from t2s_jax.datasets.finding.walking import Found
from t2s_jax.datasets.label_spaces import Encoding
from t2s_jax.datasets.layouts import Layout
from t2s_jax.errors import UserError, abridge

SPLITS = frozenset({"train", "val", "test", "training", "validation", "valid", "testing"})

LABEL_FOLDER = re.compile(r"(^|[^a-z])(masks?|labels?|gt|annotations?|segmentation)", re.IGNORECASE)


class Listing(NamedTuple):
    names: list[str]
    """Sorted, and the same wherever the data set is stored."""
    images: list[str]
    labels: list[str]
    """Empty where labels were not asked for."""
    encoding: Encoding | None
    problems: list[str]
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    """How the layout was understood."""
    form: str = "masks"
    """Of the labels: `masks`, `coco`, `labelme` or `yolo`."""
    entries: Sequence[str] = ()
    """For COCO: each image's `file_name`."""
    class_file: str = ""


def find_files(layout: Layout, root: Path, split: str, labelled: bool, list_file: str = "") -> Listing:
    files = list(walking.walk_images(root)) if root.is_dir() else []
    images = _below(files, layout.image_folder, layout.image_ending)
    if not images and not labelled and not layout.image_ending:  # a bare folder of pictures
        images = [("", f) for f in files if _depth_of(layout.label_folder, f.folders) is None]
        if masks := sorted({name for _, f in images for name in f.folders if LABEL_FOLDER.search(name)}):
            raise UserError(
                f"{abridge(masks)} in {root} may hold labels, which must not be taken for images. "
                "Give the images' own folder as the root, or call it images/."
            )
    if not images:
        raise UserError(
            f"No images in {root / layout.image_folder}. {layout.how_to_get}, and unpack or link "
            f"it all under {root}."
        )
    split = layout.split_folders.get(split, split)
    images = _in_split(images, split, root)

    labels, encoding = [], None
    for ending in layout.label_endings if labelled else ():
        others = tuple(other for other in layout.label_endings if other and other != ending)
        unclaimed = [file for file in files if not file.stem.endswith(others)]
        if labels := _in_split(_below(unclaimed, layout.label_folder, ending), split):
            encoding = layout.label_endings[ending]
            break

    problems: list[str] = []
    image_of, label_of = _by_name(images, labels, problems)
    if list_file:
        names = listed_names(list_file, image_of, layout.image_ending, problems)
    else:
        names = sorted(image_of)
        if orphans := sorted(path for name, path in label_of.items() if name not in image_of):
            problems.append(
                f"{len(orphans)} labels have no image: {abridge(orphans)}. Add the images, remove "
                "the labels, or name the images to use in a `list` file."
            )
    if labelled and (bare := [image_of[name] for name in names if name not in label_of]):
        problems.append(
            f"{len(bare)} images have no label in a {layout.label_folder}/ folder: {abridge(bare)}. "
            "Add the labels, remove the images, or name the images to use in a `list` file."
        )
        names = [name for name in names if name in label_of]
    paired = [label_of[name] for name in names] if labelled else []
    return Listing(names, [image_of[name] for name in names], paired, encoding, problems)


Placed = tuple[str, Found]
"""A file's top folders, and the file with its folders and stem cut down to what names it."""


def _depth_of(marker: str, folders: Sequence[str]) -> int | None:
    matches = [i for i, folder in enumerate(folders) if folder.lower() == marker.lower()]
    return matches[-1] if matches else None


def _below(files: list[Found], marker: str, ending: str) -> list[Placed]:
    placed = []
    for folders, stem, path in files:
        if (depth := _depth_of(marker, folders)) is not None and stem.endswith(ending):
            inner = Found(folders[depth + 1 :], stem.removesuffix(ending), path)
            placed.append(("/".join(folders[:depth]), inner))
    return placed


def _in_split(files: list[Placed], split: str, root: Path | None = None) -> list[Placed]:
    """The files in the split's folders or, if it has none, those in no split's."""
    wanted = set(split.lower().split("/"))
    places = {(top, file.folders) for top, file in files}
    parts = {place: {part.lower() for part in (*place[0].split("/"), *place[1])} for place in places}
    chosen = {place for place in places if wanted <= parts[place]}
    if not chosen and wanted <= SPLITS:
        chosen = {place for place in places if not parts[place] & SPLITS}
    if not chosen and root is not None:
        there = sorted(set().union(*parts.values()) & SPLITS) or ["none"]
        raise UserError(
            f"{root} has no split {split!r} (its splits: {abridge(there)}). Add it, or set `split`."
        )
    return [(top, file) for top, file in files if (top, file.folders) in chosen]


def _by_name(
    images: list[Placed], labels: list[Placed], problems: list[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Top folders join a name only where parts of the data set use the same one."""

    def short(file: Found) -> str:
        return "/".join((*file.folders, file.stem))

    uses = Counter(short(file) for _, file in images)
    tables: tuple[dict[str, str], dict[str, str]] = ({}, {})
    clashes = []
    for table, files in zip(tables, (images, labels), strict=True):
        for top, file in files:
            name = short(file)
            name = f"{top}/{name}" if top and uses[name] > 1 else name
            if table.setdefault(name, file.path) != file.path:
                clashes.append(" and ".join(sorted((table[name], file.path))))
    if clashes:
        problems.append(f"Two files have one stem: {abridge(sorted(clashes))}. Keep one of each.")
    return tables
