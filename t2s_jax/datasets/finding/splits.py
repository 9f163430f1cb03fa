"""Which files belong to a split."""

from collections.abc import Callable, Iterable
from pathlib import Path

from t2s_jax.datasets.finding.folder_names import SPLIT_OF, meaning_of
from t2s_jax.errors import UserError, abridge

Place = tuple[str, ...]
"""The folders above a file."""
EVERYTHING = "*"
"""The split that holds all of a folder."""


def split_reader(places: Iterable[Place]) -> Callable[[Place], str]:
    """Gives a place's split, or nothing. Names such as train2017 count only where several splits occur."""
    meanings = {name: meaning_of(name) for place in places for name in place}
    several = len({each.split for each in meanings.values()} - {""}) > 1
    known = {name: each.split for name, each in meanings.items() if each.split and (each.certain or several)}
    return lambda place: next((known[name] for name in reversed(place) if name in known), "")


def places_in(split: str, places: set[Place], split_of: Callable[[Place], str]) -> set[Place]:
    """The folders of that name; else those that mean it; else, for a usual split, those in none."""
    if split == EVERYTHING:
        return places
    wanted = set(split.lower().split("/"))
    usual = SPLIT_OF.get(split.lower())
    named = {place for place in places if wanted <= {name.lower() for name in place}}
    if named or usual is None:
        return named
    return {p for p in places if split_of(p) == usual} or {p for p in places if not split_of(p)}


def no_such_split(root: Path, split: str, places: set[Place]) -> UserError:
    there = sorted({name for place in places for name in place if meaning_of(name).split}) or ["none"]
    return UserError(
        f"{root} has no split {split!r} (its splits: {abridge(there)}). Add it, set `split`, or give the "
        "split's own folder as the root."
    )
