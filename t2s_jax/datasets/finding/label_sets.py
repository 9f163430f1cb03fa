"""Finds each way in which a folder labels its images, and chooses one if that takes no guess."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.finding.folder_names import NOT_CLASSES, has_word
from t2s_jax.datasets.finding.pairing import pair
from t2s_jax.datasets.finding.walking import Found, is_picture, suffix_of
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats import class_files
from t2s_jax.formats.coco import read_coco
from t2s_jax.formats.text import decoded

FORMS = {"masks": "masks", "coco": "COCO annotations", "labelme": "LabelMe files", "yolo": "YOLO polygons"}
PEEKED = 2**16
YOLO_LINE = re.compile(r"\s*\d+(\.0*)?([ \t]+-?[\d.]+(e-?\d+)?){4}")


@dataclass
class LabelSet:
    form: str
    pattern: str
    """A value of the key `labels` that picks it."""
    label_of: dict[str, str]
    """By the image's path."""
    entry_of: dict[str, str] = field(default_factory=dict)
    """For COCO: the image's `file_name`."""
    clashes: list[str] = field(default_factory=list)


def annotation_files(files: Sequence[Found]) -> dict[str, list[Found]]:
    """By form. Files of one kind in one folder are judged by a few of them."""
    groups, forms = defaultdict(list), defaultdict(list)
    for file in files:
        if suffix_of(file) in (".json", ".txt") and not class_files.NAMES.fullmatch(
            os.path.basename(file.path)
        ):
            groups[file.folders, suffix_of(file)].append(file)
    for (_, suffix), group in sorted(groups.items()):
        sample = thinned(sorted(group), 20)
        seen = {file: _form_of(file) for file in sample}
        common = "yolo" if suffix == ".txt" else "labelme"
        usual = common in seen.values()
        for file in group:
            form = seen[file] if file in seen else None if usual else _form_of(file)
            if form or usual:  # a damaged one among them is then named when it is read
                forms[form or common].append(file)
    return forms


def label_sets(
    form: str, images: Sequence[Found], files: Sequence[Found], folder: str = ""
) -> tuple[list[LabelSet], list[Found]]:
    """The sets among `files`, which are all of one form, and the labels that have no image."""
    if form == "coco":
        instances = [file for file in files if not re.match("captions|person_keypoints|panoptic", file.stem)]
        found = [_coco_set(images, file) for file in instances or files]
        return [each for each, _ in found], [orphan for _, orphans in found for orphan in orphans]
    pairings, orphans = pair(images, files)
    sets = []
    for each in pairings:
        suffixes = {suffix_of(label) for label in each.label_of.values()}
        name = "{id}".join(each.affixes) + (suffixes.pop() if len(suffixes) == 1 else ".*")
        paths = {image: label.path for image, label in each.label_of.items()}
        sets.append(LabelSet(form, f"{folder}/{name}".lstrip("/"), paths, clashes=each.clashes))
    return sets, orphans


def chosen_set(sets: Sequence[LabelSet], warnings: list[str]) -> LabelSet:
    """Sets that label different images are joined. Two labels for one image need the user's choice."""
    sets = [each for each in sets if not has_word(NOT_CLASSES, [each.pattern]) or each.form == "coco"] or sets
    if not any(_rivals(sets)):
        return _joined(sets)
    usual = [
        each for each in sets if each.form == "masks" and each.pattern.lower().startswith("labels/{id}.")
    ]
    if usual:
        others = abridge(each.pattern for each in sets if each not in usual)
        warnings.append(f"labels/ is read, and not {others}. Set `labels` to choose another.")
        return _joined(usual)
    raise UserError(
        f"There are several sets of labels: {abridge(each.pattern for each in sets)}. Say which to use: set "
        f"`labels` to one of these, as in --config.source.labels='{sets[0].pattern}'."
    )


def _rivals(sets: Sequence[LabelSet]) -> Iterator[bool]:
    for first, second in combinations(sets, 2):
        yield first.form != second.form or not first.label_of.keys().isdisjoint(second.label_of)


def _joined(sets: Sequence[LabelSet]) -> LabelSet:
    whole = LabelSet(sets[0].form, abridge(dict.fromkeys(each.pattern for each in sets)), {})
    for each in sets:
        whole.label_of |= each.label_of
        whole.entry_of |= each.entry_of
        whole.clashes += each.clashes
    return whole


def _coco_set(images: Sequence[Found], file: Found) -> tuple[LabelSet, list[Found]]:
    """An entry's folders, which may be another machine's, only tell images of one name apart."""
    by_ending = defaultdict(list)
    for image in images:
        parts = (*image.folders, image.stem)
        for start in range(len(parts)):
            by_ending[parts[start:]].append(image)
    found, orphans = LabelSet("coco", "/".join((*file.folders, os.path.basename(file.path))), {}), []
    for entry in read_coco(file.path).images:
        stem, suffix = os.path.splitext(entry)
        parts = (*file.folders, *(stem if is_picture(suffix.lower()) else entry).split("/"))
        named = next((by_ending[parts[i:]] for i in range(len(parts)) if parts[i:] in by_ending), [])
        if len(named) != 1:
            orphans.append(Found((), parts[-1], f"{entry} in {file.path}"))
        elif found.entry_of.setdefault(named[0].path, entry) != entry:
            found.clashes.append(f"{found.entry_of[named[0].path]} and {entry} in {file.path}")
    found.label_of = dict.fromkeys(found.entry_of, file.path)
    return found, orphans


def _form_of(file: Found) -> str | None:
    """From its two ends. None if it is empty, and "" if it is something else."""
    try:
        with open(file.path, "rb") as stream:
            raw = stream.read(PEEKED)
            stream.seek(max(os.fstat(stream.fileno()).st_size - PEEKED, len(raw)))
            text = decoded(raw + stream.read(), "ignore")
    except OSError:
        return ""
    if not text.strip():
        return None
    if suffix_of(file) == ".txt":
        return "yolo" if YOLO_LINE.match(re.sub(r"(?m)^#.*", "", text)) else ""
    if '"shapes"' in text:
        return "labelme"
    return (
        "coco"
        if sum(f'"{key}"' in text for key in ("images", "file_name", "categories", "image_id")) > 1
        else ""
    )
