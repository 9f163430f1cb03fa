"""`classes=auto`: the names that a data set gives its classes or, where it has none, made-up ones."""

import json
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.arithmetic import thinned
from t2s_jax.constants import IGNORE
from t2s_jax.datasets import demo
from t2s_jax.datasets.finding.class_names import as_classes
from t2s_jax.datasets.finding.listing import Listing
from t2s_jax.datasets.label_spaces import CLASSES
from t2s_jax.datasets.reading import census_cache
from t2s_jax.datasets.reading.image_files import ImageFiles, listing_of
from t2s_jax.datasets.reading.label_readers import Outlines
from t2s_jax.datasets.reading.mask_kinds import are_scribbles
from t2s_jax.datasets.reading.mask_tables import (
    BLACK,
    Content,
    content_of,
    foreground_of,
    numbers_objects,
    renumbered_colours,
    sampled_contents,
)
from t2s_jax.datasets.records import find_records, read_metadata
from t2s_jax.errors import UserError, WriteError
from t2s_jax.formats.class_files import read_classes
from t2s_jax.formats.masks.values import parts_of, read_stored
from t2s_jax.runtime.files import writable, write_json
from t2s_jax.runtime.progress import Progress, warn
from t2s_jax.runtime.threads import parallel_map

_SCRIBBLED_IMAGES = 6

Classes = tuple[tuple[str, ...], tuple[Any, ...]]
"""The names, and the `label_map` that they need."""


def classes_in_file(path: Path, held: Collection[Any] = ()) -> tuple[str, ...]:
    """`held` are the values in the masks that it describes, if those are known."""
    entries = read_classes(path, held)
    names = [each.name for each in entries if each.value != IGNORE or len(entries) == 2]
    values = {each.value for each in entries}
    # YOLO's names leave out the background, unless they are all that its masks hold.
    of_objects = path.suffix in (".yaml", ".yml") and not (held and set(held) - {IGNORE} <= values)
    return as_classes(names, of_objects or min(values, default=0) == 1)


def _in_class_files(listing: Listing, frames: Sequence[int]) -> tuple[str, ...]:
    if listing.class_files:
        files = dict.fromkeys(filter(None, listing.class_files))
        return as_classes([each.name for file in files for each in read_classes(Path(file))], False)
    path = Path(listing.class_file)
    masks = list(zip(listing.labels, frames, strict=True))
    contents = _contents(listing, frames) if path.suffix in (".yaml", ".yml") else sampled_contents(masks)
    return classes_in_file(path, {key for each in contents for key in each.keys})


def own_classes(settings: ConfigDict, role: str) -> Classes:
    if settings.name != "demo" and (folder := find_records(settings, role)):
        origin = read_metadata(folder)["origin"]
        return tuple(origin["classes"]), tuple(origin["label_map"])
    if settings.name != "folder":
        return demo.CLASSES if settings.name == "demo" else CLASSES, ()
    listing, frames = listing_of(settings, labelled=True)
    if listing.form != "masks":
        mapped = {key for key, index in settings.label_map if index == IGNORE}
        found = as_classes([name for name in Outlines(listing).names() if name not in mapped], True), ()
    elif listing.class_file:
        found = _in_class_files(listing, frames), ()
    elif indices := {index for _, index in settings.label_map} - {IGNORE}:
        found = _numbered(max(indices) + 1), ()
    else:
        found = _from_values(_contents(listing, frames), dict(settings.label_map))
        found = _of_scribbles(settings, listing, frames, found) or found
    if not 2 <= len(found[0]) < IGNORE:
        if listing.form != "masks" and listing.names:
            Outlines(listing, CLASSES).read(0, (32, 32))  # a file's own fault says more
        for path, frame in zip(listing.labels if listing.form == "masks" else (), frames, strict=False):
            read_stored(path, frame, parts_of(path)[0])
        if listing.problems:
            raise UserError(" ".join(listing.problems))
        raise UserError(
            f"The labels in {settings.root} hold {'no' if len(found[0]) < 2 else 'too many'} classes to tell "
            "apart; there must be 2 to 254. If they are masks of instances, photographs or soft maps, export "
            "one value for each class."
        )
    return found


def _of_scribbles(
    settings: ConfigDict, listing: Listing, frames: Sequence[int], found: Classes
) -> Classes | None:
    """Brush strokes of the values 1, 2 and so on, as napari and ilastik save them, with 0 for the rest."""
    names, label_map = found
    if label_map or settings.label_map or len(names) < 3:
        return None
    images = ImageFiles(listing.images, frames, settings.scale, settings.bands)
    chosen = thinned(range(len(frames)), _SCRIBBLED_IMAGES)
    try:
        if not are_scribbles(
            (images.read(i), read_stored(listing.labels[i], frames[i]).values) for i in chosen
        ):
            return None
    except UserError:
        return None  # it is reported when it is read
    warn(
        f"The labels in {settings.root} are scribbles, so 0 is taken as unlabelled. If 0 is a class, name "
        "the classes in `classes`."
    )
    return _numbered(len(names) - 1), ((0, IGNORE), *((value, value - 1) for value in range(1, len(names))))


def _numbered(count: int) -> tuple[str, ...]:
    return ("background", "object") if count == 2 else tuple(f"class {i}" for i in range(count))


def _from_values(contents: Sequence[Content], ignored: dict[Any, int]) -> Classes:
    if not ignored and numbers_objects(contents, has_two_classes=False):
        return _numbered(2), ()
    if colours := renumbered_colours(contents):
        return _by_key(sorted(colours.keys() - ignored.keys()), ignored)
    keys = set().union(*(each.keys for each in contents)) - ignored.keys()
    if keys - {0, BLACK} and foreground_of(contents) is not None:
        return _numbered(2), ()
    if not all(isinstance(key, int) for key in keys):
        return _by_key(sorted({(key,) * 3 if isinstance(key, int) else key for key in keys}), ignored)
    ids = sorted(key for key in keys if key >= 0 and key not in (IGNORE, 65535))
    void = dict.fromkeys(keys - {*ids, IGNORE}, IGNORE)
    if ids and ids == list(range(len(ids))):
        return _numbered(len(ids)), tuple((ignored | void).items()) if void else ()
    # Among levels that were spread out to be seen, 255 is a class like the others.
    spread = IGNORE in keys and len(ids) > 1 and min(b - a for a, b in pairwise(ids)) > 8
    return _by_key(sorted([*ids, IGNORE] if spread else ids), ignored | void)


def _by_key(keys: Sequence[Any], ignored: dict[Any, int]) -> Classes:
    names = (f"class {key}" if isinstance(key, int) else "#{:02x}{:02x}{:02x}".format(*key) for key in keys)
    return tuple(names), (*((key, i) for i, key in enumerate(keys)), *ignored.items())


def _contents(listing: Listing, frames: Sequence[int]) -> list[Content]:
    """Of every mask, since a rare class may be in one alone. They are kept for the next start."""
    try:
        cache = census_cache.cache_path(census_cache.signature(*listing.labels)).with_suffix(".json")
    except OSError as error:
        raise UserError(f"Cannot read {error.filename}: {error.strerror}. Replace or remove it.") from error
    try:
        stored = json.loads(cache.read_bytes())
    except (OSError, ValueError):
        found = parallel_map(lambda each: content_of(*each), zip(listing.labels, frames, strict=True))
        tracked = Progress("finding the classes", len(frames)).track(found)
        distinct = {
            (each.keys, tuple(each.palette.items()), each.rim, each.in_single_pieces): None
            for each in tracked
        }
        stored = [(list(keys), palette, list(rim), bool(single)) for keys, palette, rim, single in distinct]
        if writable(cache.parent):
            with suppress(WriteError):  # they are then found again
                write_json(cache, stored)
    return [
        Content(_as_keys(keys), {i: tuple(c) for i, c in palette}, _as_keys(rim), single)
        for keys, palette, rim, single in stored
    ]


def _as_keys(stored: list[Any]) -> frozenset[Any]:
    return frozenset(key if isinstance(key, int) else tuple(key) for key in stored)
