"""What the name of a folder or file says about its content: images or labels, and which split."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

SPLIT_OF = dict.fromkeys(("train", "training"), "train") | dict.fromkeys(("test", "testing"), "test")
SPLIT_OF |= dict.fromkeys(("val", "valid", "validation"), "val")
IMAGE_WORD = re.compile(
    r"(jpe?g|png|left|rgb|raw)?(images?|imgs?)|rgb|originals?|raw|photos?|frames?|inputs?"
)
LABEL_WORD = re.compile(
    r"labels?|lbls?|masks?|msks?|gts?|(ground)?truths?|annotations?|annots?|anns?|anno|segs?|segmentations?"
    r"|segmaps?|semantics?|manual|trimaps?"
)
NOT_CLASSES = re.compile(r"objects?|instances?|panoptic|vis|viz|visuali[sz]ations?|overlays?|previews?")
"""Beside other labels, these hold instances or pictures to look at."""
_JOINED_SPLIT = re.compile(r"(training|train|validation|valid|val|testing|test)(\w+)")
_SPLIT_ENDING = re.compile(f"set|data|crops?|{IMAGE_WORD.pattern}|{LABEL_WORD.pattern}")


class Meaning(NamedTuple):
    kind: str
    """`images`, `labels` or empty."""
    split: str
    certain: bool
    """False where the split's word may be chance, as in train_station."""
    rest: tuple[str, ...]
    """The other words."""


def tokens(name: str) -> list[str]:
    """Runs of letters, of digits and of other signs, also cut where a capital follows a small letter."""
    return re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\dA-Za-z_]+|[\W_]+", name)


def words(name: str) -> list[str]:
    return [token.lower() for token in tokens(name) if token.isalnum()]


@lru_cache(maxsize=2**16)
def meaning_of(name: str) -> Meaning:
    found = words(name)
    if nn_unet := re.fullmatch(r"(images|labels)(tr|ts)", name.lower()):
        found = [nn_unet[1], "train" if nn_unet[2] == "tr" else "test"]
    found = [part for word in found for part in _parts(word)]
    kinds = {"labels": LABEL_WORD, "images": IMAGE_WORD}
    kind = next((kind for kind, pattern in kinds.items() if any(map(pattern.fullmatch, found))), "")
    splits = {SPLIT_OF[word] for word in found if word in SPLIT_OF}
    rest = tuple(w for w in found if w not in SPLIT_OF and not any(p.fullmatch(w) for p in kinds.values()))
    return Meaning(kind, splits.pop() if len(splits) == 1 else "", not rest, rest)


def has_word(pattern: re.Pattern[str], names: Iterable[str]) -> bool:
    return any(pattern.fullmatch(word) for name in names for word in words(name))


def _parts(word: str) -> tuple[str, ...]:
    """Cuts traincrop and defaultannot in two."""
    if word.endswith("annot") and word != "annot":
        return word.removesuffix("annot"), "annot"
    joined = _JOINED_SPLIT.fullmatch(word)
    return joined.groups() if joined and _SPLIT_ENDING.fullmatch(joined[2]) else (word,)
