"""Sorts the files of a `folder` into photographs and labels, and then picks those of one split."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from t2s_jax.datasets.finding import photo_or_mask
from t2s_jax.datasets.finding.folder_names import SPLIT_OF, meaning_of
from t2s_jax.datasets.finding.label_sets import annotation_files
from t2s_jax.datasets.finding.own_results import possible_labels, results_among
from t2s_jax.datasets.finding.patterns import named_files
from t2s_jax.datasets.finding.splits import EVERYTHING, Place, no_such_split, places_in, split_reader
from t2s_jax.datasets.finding.unread import unread_images
from t2s_jax.datasets.finding.walking import Found, is_picture, suffix_of
from t2s_jax.errors import UserError
from t2s_jax.formats.annotations.forms import FORMS, OF_MANY_IMAGES

ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".7z", ".rar")
NO_IMAGES = dict.fromkeys(ARCHIVES, "an archive: unzip it first")
NO_IMAGES |= dict.fromkeys((".npy", ".h5"), "an array, which is not read: export PNG or TIFF")
NO_IMAGES |= dict.fromkeys((".mp4", ".avi", ".mov", ".mkv"), "a video: save some of its frames as images")
Groups = dict[tuple[str, str], list[Found]]
"""Label files, by their form and the folder that marks them."""


class Folder(NamedTuple):
    root: Path
    files: list[Found]
    images: str
    labels: str
    """The config's keys. `labels` is `auto` where they are not to be read."""


class Classified(NamedTuple):
    photographs: dict[str, list[Found]]
    masks: dict[str, list[Found]]
    """Both are by the folder that marks them, or under ""."""
    given: list[Found]
    """What the key `labels` names."""
    depths: dict[Place, int | None]
    """Which of a place's folders marks it."""
    results: set[Found]
    """Pictures that t2s wrote."""


class Split(NamedTuple):
    images: list[Found]
    other_images: list[Found]
    labels: Groups
    marked: bool
    """Whether the images were chosen by their folder's name."""
    by_annotations: bool
    """Whether annotation files, and not folders, tell the splits apart."""
    unread: dict[str, list[Found]]
    """Annotation files of other formats, by what they are."""


def classify(folder: Folder) -> Classified:
    root = folder.root
    files = folder.files
    given = [] if folder.labels == "auto" else named_files(folder.labels, "labels", root, files)
    results = results_among(_pictures([*files, *given]))
    given = [file for file in given if file not in results or suffix_of(file) == ".png"]
    taken = {file.path for file in (*given, *results - possible_labels(results, files))}
    pictures = [file for file in _pictures(files) if file.path not in taken]
    depths = photo_or_mask.marker_depths({file.folders for file in (*pictures, *given)} or {()})
    if folder.images == "auto":
        return Classified(*photo_or_mask.by_folder(pictures, depths, root), given, depths, results)
    chosen = _pictures(named_files(folder.images, "images", root, files))
    paths = {file.path for file in chosen}
    masks = _masks_among([file for file in pictures if file.path not in paths], depths)
    return Classified(
        {"": [file for file in chosen if file.path not in taken]}, masks, given, depths, results
    )


def choose_split(folder: Folder, found: Classified, split: str, labelled: bool) -> Split:
    everywhere = [file for files in found.photographs.values() for file in files]
    if not (places := {file.folders for file in everywhere}):
        raise _no_images(folder)
    split_of = split_reader({file.folders for file in (*folder.files, *everywhere, *found.given)})
    if not (inside := places_in(split, places, split_of)):
        raise no_such_split(folder.root, split, places)
    photographs = {
        name: [f for f in files if f.folders in inside] for name, files in found.photographs.items()
    }
    has_labels = bool(found.masks or found.given)
    marked = [] if split == EVERYTHING else _marked_as_images(photographs, has_labels)
    images = marked or [file for files in photographs.values() for file in files]
    masks = dict(found.masks)
    if "{id}" not in folder.images and not (labelled and masks):
        images, masks[""] = photo_or_mask.beside(images)
    if not (images := [file for file in images if file not in found.results]):
        raise _no_images(folder)

    groups = {("masks", name): files for name, files in masks.items()}
    if found.given:
        groups = {("masks", ""): _pictures(found.given)}
    annotations = annotation_files(found.given or folder.files) if labelled else {}
    groups |= {(form, ""): files for form, files in annotations.items() if form in FORMS}
    unread = {what: files for what, files in annotations.items() if what not in FORMS}
    own_splits = {split_of(place) for place in {file.folders for file in images}} - {""}
    labels = {key: _of_split(files, key[0], split, split_of, own_splits) for key, files in groups.items()}
    of_many = {key: files for key, files in groups.items() if key[0] in OF_MANY_IMAGES}
    by_annotations = any(labels[key] != files for key, files in of_many.items())
    labels |= {key: files for key, files in of_many.items() if len(files) == 1}  # whatever its name says
    paths = {file.path for file in images}
    others = [
        f for f in everywhere if f.folders not in inside or (folder.images != "auto" and f.path not in paths)
    ]
    return Split(images, others, labels, bool(marked), by_annotations, unread)


def _pictures(files: list[Found]) -> list[Found]:
    return [file for file in files if is_picture(suffix_of(file))]


def _masks_among(pictures: list[Found], depths: dict[Place, int | None]) -> dict[str, list[Found]]:
    """Where `images` is given, whatever else pairs with them may be their masks."""
    masks: dict[str, list[Found]] = {}
    for file in pictures:
        depth = depths[file.folders]
        folder = "" if depth is None else file.folders[depth]
        masks.setdefault(folder if meaning_of(folder).kind == "labels" else "", []).append(file)
    loose = masks.pop("", [])
    return masks or ({"": found} if (found := photo_or_mask.masks_in(loose)) else {})


def _marked_as_images(photographs: dict[str, list[Found]], has_labels: bool) -> list[Found]:
    """Those in images/ or, beside labels, in other folders that are named for images."""
    exact = [file for name, files in photographs.items() if name.lower() == "images" for file in files]
    named = [
        file for name, files in photographs.items() if meaning_of(name).kind == "images" for file in files
    ]
    return exact or (named if has_labels else [])


def _of_split(
    labels: list[Found], form: str, split: str, split_of: Callable[[Place], str], of_images: set[str]
) -> list[Found]:
    def place(file: Found) -> Place:
        return (*file.folders, file.stem) if form in OF_MANY_IMAGES else file.folders

    places = set(map(place, labels))
    split_of = split_reader(places) if form in OF_MANY_IMAGES else split_of
    inside = places_in(split, places, split_of) | {each for each in places if split_of(each) in of_images}
    if split.lower() not in SPLIT_OF and not inside:
        inside = {each for each in places if not split_of(each)}
    return [file for file in labels if place(file) in inside]


def _no_images(folder: Folder) -> UserError:
    unread = next((file for file in folder.files if suffix_of(file) in NO_IMAGES), None)
    if unread is not None:
        return UserError(f"No images in {folder.root}. {unread.path} is {NO_IMAGES[suffix_of(unread)]}.")
    for advice in unread_images(folder.files).values():
        return UserError(f"No images in {folder.root}. {advice}")
    only_masks = ", only masks or earlier results" if _pictures(folder.files) else ""
    return UserError(
        f"No images in {folder.root}{only_masks}. "
        "Put your images in images/ and their labels, with the same stems, in labels/."
    )
