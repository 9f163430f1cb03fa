"""Pairs labels with images whose names differ by a prefix or a suffix."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.finding.folder_names import meaning_of, tokens
from t2s_jax.datasets.finding.walking import Found

MOST_TOKENS = 6
SAMPLED = 200
MOST_PATTERNS = 8
NN_UNET_ENDING = "_0000"


class Affixes(NamedTuple):
    prefix: str = ""
    suffix: str = ""

    def core(self, stem: str) -> str | None:
        fits = stem.startswith(self.prefix) and stem.endswith(self.suffix) and len(stem) > len("".join(self))
        return stem[len(self.prefix) : len(stem) - len(self.suffix)] if fits else None


class Pairing(NamedTuple):
    """Labels that are named in one way."""

    affixes: Affixes
    image_affixes: Affixes
    label_of: dict[str, Found]
    """By the image's path."""
    clashes: list[str]


def affixes_of(stem: str) -> Iterator[Affixes]:
    """The ways to cut a stem at its tokens. What is cut off holds a letter: numbers tell files apart."""
    parts = tokens(stem)
    ends = range(1, min(len(parts), MOST_TOKENS + 1))
    prefixes = ["".join(parts[:n]) for n in ends]
    suffixes = ["".join(parts[-n:]) for n in ends]
    for prefix in ("", *filter(_is_affix, prefixes)):
        for suffix in ("", *filter(_is_affix, suffixes)):
            if len(prefix) + len(suffix) < len(stem):
                yield Affixes(prefix, suffix)


def pair(images: Sequence[Found], labels: Sequence[Found]) -> tuple[list[Pairing], list[Found]]:
    """The pairings, commonest first, and the labels that fit no image."""
    images = list(map(_by_folder, images))
    left = list(map(_by_folder, labels))
    images, left, pairings = _below_own_folder(images, left), _below_own_folder(left, images), list[Pairing]()
    indexes = [_Index(images, Affixes())]
    while images and left and len(pairings) < MOST_PATTERNS:
        sample = thinned(left, SAMPLED)
        if len(indexes) == 1 and not all(indexes[0].find(each, each.stem) for each in sample):
            indexes += [_Index(images, each) for each in _shared_affixes(images)]
        if (best := _commonest(indexes, sample)) is None:
            break
        index, affixes = best
        pairing = Pairing(affixes, index.affixes, {}, [])
        unpaired = []
        for label in left:
            if (image := index.find(label, affixes.core(label.stem))) is None:
                unpaired.append(label)
            elif (first := pairing.label_of.setdefault(image.path, label)) is not label:
                pairing.clashes.append(" and ".join(sorted((first.path, label.path))))
        pairings.append(pairing)
        left = unpaired
    return pairings, left


class _Index:
    """Finds an image by its stem's core, in the folder that corresponds to a label's."""

    def __init__(self, images: Sequence[Found], affixes: Affixes) -> None:
        self.affixes = affixes
        self._in_place: dict[object, list[Found]] = defaultdict(list)
        self._anywhere: dict[str | None, list[Found]] = defaultdict(list)
        self._exactly: dict[object, Found] = {}
        for image in images:
            core = affixes.core(image.stem)
            (plain, full) = _places(image.folders)
            self._in_place[plain, core].append(image)
            self._anywhere[core].append(image)
            self._exactly[full, core] = image

    def find(self, label: Found, core: str | None) -> Found | None:
        plain, full = _places(label.folders)
        if core is None or not (named := self._anywhere.get(core)):
            return None
        if placed := self._in_place.get((plain, core)):
            return placed[0] if len(placed) == 1 else self._exactly.get((full, core))
        # One side may lack the other's sub-folders.
        own = set(_places(named[0].folders)[0])
        return named[0] if len(named) == 1 and (own <= set(plain) or own >= set(plain)) else None


def _commonest(indexes: Sequence[_Index], labels: Sequence[Found]) -> tuple[_Index, Affixes] | None:
    if any(indexes[0].find(label, label.stem) for label in labels):
        return indexes[0], Affixes()
    votes = Counter(
        (number, affixes)
        for label in labels
        for affixes in affixes_of(label.stem)
        for number, index in enumerate(indexes)
        if index.find(label, affixes.core(label.stem))
    )
    if not votes:
        return None
    number, affixes = max(votes, key=lambda vote: (votes[vote], -len("".join(vote[1])), -vote[0], vote[1]))
    return indexes[number], affixes


def _shared_affixes(images: Sequence[Found]) -> list[Affixes]:
    stems = [image.stem for image in images]
    start = os.path.commonprefix(stems)
    end = os.path.commonprefix([stem[::-1] for stem in stems])[::-1]
    shared = [
        a for a in affixes_of(stems[0]) if any(a) and start.startswith(a.prefix) and end.endswith(a.suffix)
    ]
    if len(stems) == 1:  # it shares everything with itself, but its number must stay
        shared = [
            each for each in shared if not any(map(str.isdigit, "".join(each).replace(NN_UNET_ENDING, "")))
        ]
    return sorted(shared, key=lambda each: len("".join(each)))[:12]


def _is_affix(text: str) -> bool:
    return text == NN_UNET_ENDING or any(map(str.isalpha, text))


def _by_folder(file: Found) -> Found:
    """case_1/mask.png is named by its folder."""
    if file.folders and file.stem.isalpha() and (meaning := meaning_of(file.stem)).kind and not meaning.rest:
        return Found((*file.folders[:-1], file.stem), file.folders[-1], file.path)
    return file


def _below_own_folder(files: list[Found], others: list[Found]) -> list[Found]:
    """A folder that holds all of these files and none of the others marks them, whatever its name."""
    places = [set(place) for place in {file.folders for file in files}] or [set()]
    own = set.intersection(*places).difference(*{file.folders for file in others})
    if not (own := {name for name in own if not (meaning_of(name).kind or meaning_of(name).split)}):
        return files
    return [file._replace(folders=tuple(name for name in file.folders if name not in own)) for file in files]


@lru_cache(maxsize=2**16)
def _places(folders: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[object, ...]]:
    """The folders that are neither a split nor named for their content; and all that tells places apart."""
    meanings = [(name, meaning_of(name)) for name in folders]
    plain = tuple(name for name, each in meanings if not (each.kind or each.split))
    return plain, tuple(
        (each.split, each.rest) if each.kind else name for name, each in meanings if each.rest or each.split
    )
