"""Tells a folder's photographs from its masks, by their names and, where those leave doubt, their content."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from t2s_jax.datasets.finding.folder_names import LABEL_WORD, meaning_of, tokens, words
from t2s_jax.datasets.finding.pairing import MOST_TOKENS
from t2s_jax.datasets.finding.published import LABEL_FOLDER
from t2s_jax.datasets.finding.splits import Place
from t2s_jax.datasets.finding.walking import Found, suffix_of
from t2s_jax.errors import UserError, abridge
from t2s_jax.formats.masks.values import (
    distinct,
    looks_like_mask,
    packed_colours,
    read_stored,
    rounded_levels,
)

SNIFFED = 3


def marker_depths(places: set[Place]) -> dict[Place, int | None]:
    """For each place, which of its folders says what it holds: images/ or labels/, else the deepest."""
    shared = 0  # a folder above everything, such as Kvasir-SEG/, says nothing
    while all(len(place) > shared for place in places) and len({place[shared] for place in places}) == 1:
        shared += 1

    def depth(place: Place) -> int | None:
        exact = [i for i, name in enumerate(place) if name.lower() in ("images", "labels")]
        named = [i for i, name in enumerate(place) if i >= shared and meaning_of(name).kind]
        bare = [i for i in named if meaning_of(place[i]).kind == "labels" and not meaning_of(place[i]).rest]
        return max(exact + bare) if exact else max(named, default=None)

    return {place: depth(place) for place in places}


def by_folder(
    files: Sequence[Found], depths: dict[Place, int | None], root: Path
) -> tuple[dict[str, list[Found]], dict[str, list[Found]]]:
    """The photographs and the masks, each under the name of the folder that marks them, or under ""."""
    groups = defaultdict(list)
    for file in files:
        depth = depths[file.folders]
        groups["" if depth is None else file.folders[depth]].append(file)
    trusted = any(meaning_of(name).kind == "images" for name in groups)
    masks = {}
    for name in sorted(name for name in groups if meaning_of(name).kind == "labels"):
        if trusted or name.lower() == "labels" or _are_masks(groups[name], every=True):
            masks[name] = groups.pop(name)
        elif LABEL_FOLDER.search(name) and not beside(groups[name])[1]:
            raise UserError(
                f"{abridge([name])} in {root} may hold labels, which must not be taken for images. Give the "
                "images' own folder as the root, or as `images`."
            )
    return dict(groups), masks


def beside(files: Sequence[Found]) -> tuple[list[Found], list[Found]]:
    """The photographs, and the masks that lie among them."""
    stems = defaultdict(list)
    for file in files:
        stems[file.folders, file.stem].append(file)
    suspects = defaultdict(list)
    for file in files:
        if (mark := _mark(file, stems)) is not None:
            suspects[mark, suffix_of(file)].append(file)
    masks = [file for group in suspects.values() if _are_masks(group) for file in group]
    taken = {file.path for file in masks}
    return [file for file in files if file.path not in taken], masks


def masks_among(files: Sequence[Found], root: Path) -> set[Found]:
    """Those in folders of masks, and those beside photographs. A file that may be either is not."""
    try:
        photographs, masks = by_folder(files, marker_depths({file.folders for file in files} or {()}), root)
    except UserError:
        photographs = {"": list(files)}
        masks = {}
    loose = beside([file for group in photographs.values() for file in group])[1]
    return {*filter(_has_few_values, loose), *(file for group in masks.values() for file in group)}


def _has_few_values(file: Found) -> bool:
    """A drawing or a rendering is as flat as a mask, but has many colours."""
    try:
        stored = read_stored(file.path)
    except UserError:
        return False
    values = packed_colours(stored.values)[1] if stored.values.ndim == 3 else distinct(stored.values)
    return len(values) <= 32 or rounded_levels(stored) is not None


def masks_in(files: Sequence[Found]) -> list[Found]:
    """For files that are known not to be the photographs."""
    groups = defaultdict(list)
    for file in files:
        groups[file.folders, suffix_of(file)].append(file)
    return [file for group in groups.values() if _are_masks(group) for file in group]


def _mark(file: Found, stems: dict[tuple[Place, str], list[Found]]) -> str | None:
    """What in its name may make a file a mask: a word, or an addition to the name of another."""
    if LABEL_WORD.search(file.stem.lower()) and (
        named := list(filter(LABEL_WORD.fullmatch, words(file.stem)))
    ):
        return " ".join(named)
    parts = tokens(file.stem)
    for count in range(1, min(len(parts), MOST_TOKENS + 1)):
        for added, rest in ((parts[-count:], parts[:-count]), (parts[:count], parts[count:])):
            if (file.folders, "".join(rest)) in stems and re.search(r"[^\W\d_]", mark := "".join(added)):
                return mark
    return "" if len(stems[file.folders, file.stem]) > 1 else None


def _are_masks(files: Sequence[Found], every: bool = False) -> bool:
    """By the majority of a few, so that an empty photograph or a damaged mask decides nothing."""
    ordered = sorted(files)
    sample = {*ordered[:: max(len(ordered) // SNIFFED, 1)][:SNIFFED], *ordered[: 2 * every]}
    votes = [looks_like_mask(file.path) for file in sample]
    return sum(votes) > (0.75 if every else 0.5) * len(votes)
