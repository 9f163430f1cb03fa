"""Finds the images and labels of a `folder`, in the layouts that data sets and labelling tools use."""

import os
import re
from pathlib import Path

from ml_collections import ConfigDict

from t2s_jax.datasets.finding.class_names import class_file_near, class_files_of
from t2s_jax.datasets.finding.folder_contents import NO_IMAGES, Folder, Split, choose_split, classify
from t2s_jax.datasets.finding.folder_names import NOT_CLASSES, SPLIT_OF, has_word
from t2s_jax.datasets.finding.label_sets import MASK_PER_CLASS, LabelSet, chosen_set, label_sets
from t2s_jax.datasets.finding.list_file import listed_names
from t2s_jax.datasets.finding.listing import (
    Listing,
    NamedFile,
    by_name,
    clashing_stems,
    images_without_labels,
    labels_without_images,
)
from t2s_jax.datasets.finding.pairing import pair
from t2s_jax.datasets.finding.patterns import named_files
from t2s_jax.datasets.finding.split_lists import split_list, usual_name
from t2s_jax.datasets.finding.splits import EVERYTHING, no_such_split
from t2s_jax.datasets.finding.unread import unread_images
from t2s_jax.datasets.finding.walking import Found, suffix_of, walk_files
from t2s_jax.datasets.guesses import Guess
from t2s_jax.errors import EXAMPLES, UserError, abridge, grouped
from t2s_jax.formats.annotations.forms import FORMS, OF_MANY_IMAGES, SUFFIXES, drawing_of

_LABEL_STUDIOS_PNG = re.compile(r"task-\d+-annotation-\d+")
_USUAL_EMPTY_SHARE = 0.1
"""Data sets have about this many images without an object. More suggest that labelling is unfinished."""


class NoLabels(UserError):
    """The folder has images, and nothing that labels them."""


def list_folder(settings: ConfigDict, labelled: bool) -> Listing:
    """Classifies the files, chooses the split, names its images, and pairs them with labels."""
    if (root := Path(settings.root).expanduser()).is_file():
        raise UserError(f"{root} is not a folder. It is {NO_IMAGES.get(root.suffix.lower(), 'a file')}.")
    files = list(walk_files(root)) if root.is_dir() else []
    problems = list[str]()
    warnings = list[str]()
    labels_key = settings.get("labels", "auto") if labelled else "auto"
    folder = Folder(root, files, settings.get("images", "auto"), labels_key)
    classified = classify(folder)
    split = choose_split(folder, classified, settings.split, labelled)

    named = [
        _named(file, classified.depths.get(file.folders) if split.marked else None) for file in split.images
    ]
    image_of = by_name(named, named, problems)
    lists = [settings.list] if settings.list else _own_lists(folder, split, settings.split, list(image_of))
    names = sorted({name for each in lists for name in _listed(each, image_of, settings.split, problems)})
    names = names if lists else sorted(image_of)
    list_file = " and ".join(lists)
    guesses = _image_guesses(folder, split, [] if settings.list else lists)
    places = sorted({"/".join(file.folders) or "." for file in split.images})
    notes = [f"images in {abridge(places, most=3)}" + (f", as {list_file} lists" if list_file else "")]
    if others := len(split.other_images):
        notes.append(f"{others} images elsewhere are not used")
    own_places = {(file.folders, file.stem) for file in split.images}
    folders = {place for place, _ in own_places}
    beside = (
        file for file in files if file.folders in folders and (file.folders, file.stem) not in own_places
    )
    warnings += grouped(unread_images(beside).items())
    if not labelled:
        if masks := sum(map(len, split.labels.values())):
            notes.append(f"{masks} masks are left unread")
        paths = [image_of[name] for name in names]
        return Listing(names, paths, [], None, problems, warnings, notes, guesses=guesses)

    found, orphans = _label_set(folder, split, warnings)
    if found.clashes:
        problems.append(_clashing_labels(found))
    if found.entry_of:
        names = _of_finished(names, image_of, found, "" if lists else settings.split, root, warnings)
    if not lists and found.form != "yolo" and (orphans := pair(split.other_images, orphans)[1]):
        problems.append(labels_without_images([file.path for file in orphans]))
    if bare := [image_of[name] for name in names if image_of[name] not in found.label_of]:
        _report_unlabelled(bare, found, split, problems, warnings)
    names = [name for name in names if found.form == "yolo" or image_of[name] in found.label_of]
    names = _with_outlines(
        names, image_of, found, settings.get("without_outlines", "auto"), problems, warnings
    )
    paths = [image_of[name] for name in names]
    labels = [found.label_of.get(path, "") for path in paths]
    if folder.labels == "auto" and _picks_them(found.pattern, folder, labels, paths):
        guesses.append(Guess("labels by name", found.pattern))
    return Listing(
        names, paths, labels, None, problems, warnings, [*notes, f"{FORMS[found.form]} in {found.pattern}"],
        found.form, [found.entry_of[path] for path in paths if found.entry_of],
        class_file_near(root, [min(found.label_of.values()), min(split.images).path]),
        class_files_of(root, labels) if found.form == "masks" else (), guesses,
    )  # fmt: skip


def _named(image: Found, depth: int | None) -> NamedFile:
    """Its name starts below the folder at `depth`."""
    if depth is None:
        return NamedFile("", "/".join((*image.folders, image.stem)), image.path)
    top = image.folders[: depth if image.folders[depth].lower() == "images" else depth + 1]
    return NamedFile("/".join(top), "/".join((*image.folders[depth + 1 :], image.stem)), image.path)


def _own_lists(folder: Folder, split: Split, name: str, names: list[str]) -> list[str]:
    by_folders = split.other_images and folder.images == "auto"
    return [] if by_folders or name == EVERYTHING else split_list(folder.root, folder.files, name, names)


def _listed(given: str, image_of: dict[str, str], split: str, problems: list[str]) -> list[str]:
    if os.path.isdir(folder := os.path.expanduser(given)):
        return [
            name
            for name, path in image_of.items()
            if Path(path).absolute().is_relative_to(Path(folder).absolute())
        ]
    return listed_names(given, image_of, "", problems, split)


def _image_guesses(folder: Folder, split: Split, lists: list[str]) -> list[Guess]:
    places = {"/".join(file.folders) for file in split.images}
    guesses = [Guess("split by list", lists[0])] if len(lists) == 1 else []
    if folder.images == "auto" and split.marked and len(places) == 1:
        guesses.append(Guess("images by folder", places.pop()))
    return guesses


def _picks_them(pattern: str, folder: Folder, labels: list[str], images: list[str]) -> bool:
    """Labels that are named in several ways, or by their folders, have no one pattern."""
    try:
        picked = {file.path for file in named_files(pattern, "labels", folder.root, folder.files)}
    except UserError:
        return False
    return picked.issuperset(filter(None, labels)) and picked.isdisjoint(images)


def _of_finished(
    names: list[str], image_of: dict[str, str], found: LabelSet, split: str, root: Path, warnings: list[str]
) -> list[str]:
    """Without the images that the annotation file puts in another split, or that nobody has labelled."""
    files = {path: OF_MANY_IMAGES[found.form](path) for path in set(found.label_of.values())}
    drawings = {image: files[found.label_of[image]][entry] for image, entry in found.entry_of.items()}
    splits = {usual_name(each.split) for each in drawings.values()}
    left_out = set[str]()
    if split and len(splits) > 1 and splits & {*SPLIT_OF, usual_name(split)}:
        if usual_name(split) not in splits:
            raise no_such_split(root, split, {(name,) for name in splits})
        left_out = {image for image, each in drawings.items() if usual_name(each.split) != usual_name(split)}
    if unfinished := sorted(image for image, each in drawings.items() if not each.finished):
        warnings.append(
            f"{len(unfinished)} images have no annotation in {found.pattern}, so they are taken as not yet "
            f"labelled, and are left out: {abridge(unfinished, EXAMPLES)}"
        )
    left_out.update(unfinished)
    return [name for name in names if image_of[name] not in left_out]


def _with_outlines(
    names: list[str],
    image_of: dict[str, str],
    found: LabelSet,
    meaning: str,
    problems: list[str],
    warnings: list[str],
) -> list[str]:
    """Deals with the images of which the labels do not say whether they are empty or not yet labelled."""

    def is_in_doubt(image: str) -> bool:
        if found.form == "yolo":
            return image not in found.label_of
        try:
            drawing = drawing_of(found.form, found.label_of[image], found.entry_of.get(image, ""))
        except UserError:
            return False  # it is reported when it is read
        return drawing.lists_all and not drawing.shapes

    if meaning == "background" or found.form not in ("coco", "cvat", "supervisely", "yolo"):
        return names
    if not (in_doubt := [image_of[name] for name in names if is_in_doubt(image_of[name])]):
        return names
    fact = f"{len(in_doubt)} of {len(names)} images have no outline in {found.pattern}"
    examples = abridge(in_doubt, EXAMPLES)
    if meaning == "unlabelled":
        left_out = set(in_doubt)
        return [name for name in names if image_of[name] not in left_out]
    if len(in_doubt) > max(_USUAL_EMPTY_SHARE * len(names), 1):
        problems.append(
            f"{fact}: {examples}. If they hold no object, set `without_outlines` to background. If nobody "
            "has labelled them yet, set it to unlabelled, as in "
            "--config.source.without_outlines=unlabelled."
        )
    else:
        warnings.append(f"{fact}, and are taken as all background: {examples}")
    return names


def _clashing_labels(found: LabelSet) -> str:
    folders = {os.path.dirname(path) for path in found.clashes[0].split(" and ")}
    if found.form != "masks" or len(folders) == 1:
        return clashing_stems(found.clashes)
    return (
        f"An image has several masks: {abridge(sorted(found.clashes), EXAMPLES)}. {MASK_PER_CLASS} Otherwise "
        "set `labels` to the folder to use."
    )


def _label_set(folder: Folder, split: Split, warnings: list[str]) -> tuple[LabelSet, list[Found]]:
    """The labels to use, and those of their kind that fit none of the split's images."""
    root = folder.root
    images = split.images
    unread = [
        f"{abridge(sorted(file.path for file in files), EXAMPLES)} cannot be read. It is {what}."
        for what, files in split.unread.items()
    ]
    if any(_LABEL_STUDIOS_PNG.match(file.stem) for files in split.labels.values() for file in files):
        raise UserError(
            f"{root} has Label Studio's PNGs, task-1-annotation-…, which are named by their tasks and not by "
            "their images. Export the project as JSON, and put that in their place."
        )
    found = [label_sets(form, images, files, name) for (form, name), files in split.labels.items() if files]
    if not (sets := [each for some, _ in found for each in some if each.label_of]):
        if unread:
            raise UserError(" ".join(unread))
        if strays := [file.path for _, orphans in found for file in orphans]:
            raise UserError(
                f"No label in {root} is named as an image: {abridge(strays, 2)} beside "
                f"{abridge((file.path for file in images), 2)}. Set `images` and `labels` to patterns "
                "such as masks/{id}_mask.png. " + MASK_PER_CLASS
            )
        raise NoLabels(
            f"The images in {root} have no label: {abridge(sorted(f.path for f in images), 3)}. Put "
            "masks with the same stems in labels/, or set `labels` to their folder, an annotation "
            "file, or a pattern such as masks/{id}_mask.png." + _left_unread(folder)
        )
    warnings += unread
    chosen = chosen_set(sets, warnings)
    used = set(chosen.label_of.values())
    left = [orphans for some, orphans in found if any(used.issuperset(s.label_of.values()) for s in some)]
    return chosen, [file for orphans in left for file in orphans if not has_word(NOT_CLASSES, [file.stem])]


def _left_unread(folder: Folder) -> str:
    others = sorted(
        {file.path for file in folder.files if suffix_of(file) in {*SUFFIXES, *NO_IMAGES, ".mat", ".npz"}}
        | unread_images(folder.files).keys()
    )
    advice = "If they hold the labels, export those as PNG masks, or as COCO."
    return f" These files are not read: {abridge(others, EXAMPLES)}. {advice}" if others else ""


def _report_unlabelled(
    images: list[str], found: LabelSet, split: Split, problems: list[str], warnings: list[str]
) -> None:
    lack = f"{len(images)} images have no label in {found.pattern}"
    if found.form == "masks":
        problems.append(images_without_labels(images, found.pattern))
    elif found.form != "yolo" and not split.by_annotations:
        warnings.append(f"{lack}, and are left out: {abridge(images, EXAMPLES)}")
