"""Finds the images and labels of a `folder`, in the layouts that data sets and labelling tools use."""

from pathlib import Path

from ml_collections import ConfigDict

from t2s_jax.datasets.finding.class_names import class_file_near
from t2s_jax.datasets.finding.folder_contents import UNREAD, Folder, Split, choose_split, classify
from t2s_jax.datasets.finding.folder_names import SPLIT_OF
from t2s_jax.datasets.finding.label_sets import FORMS, LabelSet, chosen_set, label_sets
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
from t2s_jax.datasets.finding.splits import no_such_split
from t2s_jax.datasets.finding.walking import Found, walk_files
from t2s_jax.errors import UserError, abridge


class NoLabels(UserError):
    """The folder has images, and nothing that labels them."""


def list_folder(settings: ConfigDict, labelled: bool) -> Listing:
    """Classifies the files, chooses the split, names its images, and pairs them with labels."""
    if (root := Path(settings.root).expanduser()).is_file():
        raise UserError(f"{root} is not a folder. It is {UNREAD.get(root.suffix.lower(), 'a file')}.")
    files, problems, warnings = list(walk_files(root)) if root.is_dir() else [], list[str](), list[str]()
    labels_key = settings.get("labels", "auto") if labelled else "auto"
    folder = Folder(root, files, settings.get("images", "auto"), labels_key)
    classified = classify(folder)
    split = choose_split(folder, classified, settings.split, labelled)

    named = [
        _named(file, classified.depths.get(file.folders) if split.marked else None) for file in split.images
    ]
    image_of, list_file = by_name(named, named, problems), settings.list or _own_list(folder, settings.split)
    names = listed_names(list_file, image_of, "", problems, settings.split) if list_file else sorted(image_of)
    places = sorted({"/".join(file.folders) or "." for file in split.images})
    notes = [f"images in {abridge(places, most=3)}" + (f", as {list_file} lists" if list_file else "")]
    if not labelled:
        if masks := sum(map(len, split.labels.values())):
            notes.append(f"{masks} masks are left unread")
        return Listing(names, [image_of[name] for name in names], [], None, problems, warnings, notes)

    found, orphans = _label_set(root, split, warnings)
    if found.clashes:
        problems.append(clashing_stems(found.clashes))
    if not list_file and found.form != "yolo" and (orphans := pair(split.other_images, orphans)[1]):
        problems.append(labels_without_images([file.path for file in orphans]))
    if bare := [image_of[name] for name in names if image_of[name] not in found.label_of]:
        _report_unlabelled(bare, found, split, problems, warnings)
    names = [name for name in names if found.form == "yolo" or image_of[name] in found.label_of]
    paths = [image_of[name] for name in names]
    return Listing(
        names, paths, [found.label_of.get(path, "") for path in paths], None, problems, warnings,
        [*notes, f"{FORMS[found.form]} in {found.pattern}"], found.form,
        [found.entry_of[path] for path in paths if found.entry_of],
        class_file_near(root, [min(found.label_of.values()), min(split.images).path]),
    )  # fmt: skip


def _named(image: Found, depth: int | None) -> NamedFile:
    """Its name starts below the folder at `depth`."""
    if depth is None:
        return NamedFile("", "/".join((*image.folders, image.stem)), image.path)
    top = image.folders[: depth if image.folders[depth].lower() == "images" else depth + 1]
    return NamedFile("/".join(top), "/".join((*image.folders[depth + 1 :], image.stem)), image.path)


def _own_list(folder: Folder, split: str) -> str:
    """Pascal VOC keeps its splits in lists."""
    lists = {f.stem: f.path for f in folder.files if f.folders[-2:] == ("ImageSets", "Segmentation")}
    if lists and split not in lists and lists.keys() & SPLIT_OF.keys():
        raise no_such_split(folder.root, split, {(name,) for name in lists})
    return lists.get(split) or (next(iter(lists.values())) if len(lists) == 1 else "")


def _label_set(root: Path, split: Split, warnings: list[str]) -> tuple[LabelSet, list[Found]]:
    """The labels to use, and those of their kind that fit none of the split's images."""
    images = split.images
    found = [label_sets(form, images, files, name) for (form, name), files in split.labels.items() if files]
    if not (sets := [each for some, _ in found for each in some if each.label_of]):
        if strays := [file.path for _, orphans in found for file in orphans]:
            raise UserError(
                f"No label in {root} is named as an image: {abridge(strays, 2)} beside "
                f"{abridge((file.path for file in images), 2)}. Set `images` and `labels` to patterns "
                "such as masks/{id}_mask.png."
            )
        raise NoLabels(
            f"The images in {root} have no label: {abridge(sorted(f.path for f in images), 3)}. Put "
            "masks with the same stems in labels/, or set `labels` to their folder, an annotation "
            "file, or a pattern such as masks/{id}_mask.png."
        )
    chosen = chosen_set(sets, warnings)
    used = set(chosen.label_of.values())
    left = [orphans for some, orphans in found if any(used.issuperset(s.label_of.values()) for s in some)]
    return chosen, [file for orphans in left for file in orphans]


def _report_unlabelled(
    images: list[str], found: LabelSet, split: Split, problems: list[str], warnings: list[str]
) -> None:
    lack = f"{len(images)} images have no label in {found.pattern}"
    if found.form == "yolo":
        warnings.append(f"{lack}, which to YOLO means that they are all background: {abridge(images)}")
    elif found.form == "masks":
        problems.append(images_without_labels(images, found.pattern))
        if any("_0001." in path for path in images):
            problems[-1] += " nnU-Net's channels must be joined in one file."
    elif not split.by_annotations:
        warnings.append(f"{lack}, and are left out: {abridge(images)}")
