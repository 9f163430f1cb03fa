"""Finding the files of a published data set, however its archives were unpacked."""

import re
from collections.abc import Sequence
from pathlib import Path

from t2s_jax.datasets.finding import walking
from t2s_jax.datasets.finding.folder_names import SPLIT_OF
from t2s_jax.datasets.finding.list_file import listed_names
from t2s_jax.datasets.finding.listing import (
    Listing,
    NamedFile,
    by_name,
    images_without_labels,
    labels_without_images,
)
from t2s_jax.datasets.finding.splits import Place, no_such_split, places_in
from t2s_jax.datasets.finding.walking import Found
from t2s_jax.datasets.layouts import Layout
from t2s_jax.errors import UserError, abridge

SPLITS = frozenset(SPLIT_OF)

LABEL_FOLDER = re.compile(r"(^|[^a-z])(masks?|labels?|gt|annotations?|segmentation)", re.IGNORECASE)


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
    if not (chosen := _in_split(images, split)):
        raise no_such_split(root, split, set(map(_place, images)))

    labels = list[NamedFile]()
    encoding = None
    for ending in layout.label_endings if labelled else ():
        others = tuple(other for other in layout.label_endings if other and other != ending)
        unclaimed = [file for file in files if not file.stem.endswith(others)]
        if labels := _in_split(_below(unclaimed, layout.label_folder, ending), split):
            encoding = layout.label_endings[ending]
            break

    problems: list[str] = []
    image_of = by_name(chosen, chosen, problems)
    label_of = by_name(labels, chosen, problems)
    if list_file:
        names = listed_names(list_file, image_of, layout.image_ending, problems)
    else:
        names = sorted(image_of)
        if orphans := [path for name, path in label_of.items() if name not in image_of]:
            problems.append(labels_without_images(orphans))
    if labelled and (bare := [image_of[name] for name in names if name not in label_of]):
        problems.append(images_without_labels(bare, f"a {layout.label_folder}/ folder"))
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


def _in_split(files: list[Placed], split: str) -> list[NamedFile]:
    inside = places_in(split, set(map(_place, files)), _split_of)
    chosen = [each for each in files if _place(each) in inside]
    return [NamedFile(top, "/".join((*file.folders, file.stem)), file.path) for top, file in chosen]


def _place(placed: Placed) -> Place:
    return (*placed[0].split("/"), *placed[1].folders)


def _split_of(place: Place) -> str:
    """By whole names alone: Cityscapes' train_extra is no part of its training split."""
    return next((SPLIT_OF[name.lower()] for name in place if name.lower() in SPLITS), "")
