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
from t2s_jax.formats.annotations.forms import OF_MANY_IMAGES, OF_ONE_IMAGE, SUFFIXES, form_of

_UPLOAD_PREFIX = re.compile("^[0-9a-f]{8}-")
"""Label Studio puts it before a name."""


@dataclass
class LabelSet:
    form: str
    pattern: str
    """A value of the key `labels` that picks it."""
    label_of: dict[str, str]
    """By the image's path."""
    entry_of: dict[str, str] = field(default_factory=dict)
    """The image's name in a file of many."""
    clashes: list[str] = field(default_factory=list)


MASK_PER_CLASS = (
    "If each is the mask of one class or one object, merge them into one mask an image, with a value for "
    "each class."
)


def annotation_files(files: Sequence[Found]) -> dict[str, list[Found]]:
    """By what `form_of` says. Files of one kind in one folder are judged by a few of them."""
    groups = defaultdict(list)
    forms = defaultdict(list)
    for file in files:
        if suffix_of(file) in SUFFIXES and not _lists_classes(file):
            groups[file.folders, suffix_of(file)].append(file)
    for _, group in sorted(groups.items()):
        seen = {file: form_of(file.path) for file in thinned(sorted(group), 20)}
        usual = next((form for form in seen.values() if form in OF_ONE_IMAGE), None)
        for file in group:
            form = seen[file] if file in seen else None if usual else form_of(file.path)
            if form := form or usual:  # a damaged one among them is then named when it is read
                forms[form].append(file)
    return forms


def _lists_classes(file: Found) -> bool:
    """data.json may be an export too, and meta.json is Supervisely's list."""
    name = os.path.basename(file.path)
    return name == "meta.json" or (
        bool(class_files.NAMES.fullmatch(name)) and form_of(file.path) not in OF_MANY_IMAGES
    )


def label_sets(
    form: str, images: Sequence[Found], files: Sequence[Found], folder: str = ""
) -> tuple[list[LabelSet], list[Found]]:
    """The sets among `files`, which are all of one form, and the labels that have no image."""
    if form in OF_MANY_IMAGES:
        instances = [file for file in files if not re.match("captions|person_keypoints|panoptic", file.stem)]
        found = [_set_in_file(form, images, file) for file in instances or files]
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
    sets = [each for each in sets if not has_word(NOT_CLASSES, [each.pattern]) or each.entry_of] or sets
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
        f"`labels` to one of these, as in --config.source.labels='{sets[0].pattern}'. {MASK_PER_CLASS}"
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


def _set_in_file(form: str, images: Sequence[Found], file: Found) -> tuple[LabelSet, list[Found]]:
    """An entry's folders, which may be another machine's, only tell images of one name apart."""
    by_ending = defaultdict(list)
    for image in images:
        parts = (*image.folders, image.stem)
        for start in range(len(parts)):
            by_ending[parts[start:]].append(image)
    found = LabelSet(form, "/".join((*file.folders, os.path.basename(file.path))), {})
    orphans = []
    for entry, drawing in OF_MANY_IMAGES[form](file.path).items():
        stem, suffix = os.path.splitext(entry)
        parts = (*file.folders, *(stem if is_picture(suffix.lower()) else entry).split("/"))
        endings = [parts[i:] for i in range(len(parts))] + [(_UPLOAD_PREFIX.sub("", parts[-1]),)]
        if drawing.split:
            endings.insert(0, (drawing.split, *parts[len(file.folders) :]))
        named = next((by_ending[ending] for ending in endings if ending in by_ending), [])
        if len(named) != 1:
            orphans.append(Found((), parts[-1], f"{entry} in {file.path}"))
        elif found.entry_of.setdefault(named[0].path, entry) != entry:
            found.clashes.append(f"{found.entry_of[named[0].path]} and {entry} in {file.path}")
    found.label_of = dict.fromkeys(found.entry_of, file.path)
    return found, orphans
