"""Finds the images and videos among what `predict` is given, and the files that it cannot read."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from t2s_jax.datasets.finding.own_results import results_among
from t2s_jax.datasets.finding.photo_or_mask import masks_among
from t2s_jax.datasets.finding.unread import is_companion, unread_images
from t2s_jax.datasets.finding.walking import is_picture, suffix_of, walk_files
from t2s_jax.errors import EXAMPLES, UserError, abridge
from t2s_jax.formats.images.file_names import stem_and_suffix
from t2s_jax.formats.images.video import VIDEO_SUFFIXES
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.progress import say


class Inputs(NamedTuple):
    names: dict[Path, str]
    """For each file, its name below the folder that was given."""
    faults: list[tuple[str, str]]
    """Images in formats that are not read, each with what to do."""


def find_inputs(given: Sequence[Path], output: Path) -> Inputs:
    """A file that is named twice counts once."""
    ledger = Ledger()
    found = Inputs({}, [])
    for path in given:
        if not path.exists():
            raise UserError(f"There is no image or folder {path}.")
        if path.is_dir():
            _add_folder(found, path, output)
        elif len(given) == 1 or not ledger.wrote(path):  # a shell's *.jpg also names earlier overlays
            found.names.setdefault(path, path.name)
    first = {place_of(path): path for path in reversed(found.names)}
    names = {path: name for path, name in found.names.items() if first[place_of(path)] == path}
    return Inputs(names, found.faults)


def place_of(path: Path) -> Path:
    """Absolute. A link to a file stays itself, since its name is what the user knows."""
    return path.parent.resolve() / path.name


def _add_folder(found: Inputs, folder: Path, output: Path) -> None:
    files = sorted(walk_files(folder))
    if folder.resolve() in output.resolve().parents:  # it may hold results that no ledger lists
        files = [file for file in files if output.resolve() not in Path(file.path).resolve().parents]
    readable = [file for file in files if is_picture(suffix_of(file)) or suffix_of(file) in VIDEO_SUFFIXES]
    results = results_among(readable)
    masks = masks_among([f for f in readable if f not in results and is_picture(suffix_of(f))], folder)
    if left_out := sorted(results | masks):
        examples = abridge((file.path for file in left_out), EXAMPLES)
        say(f"{len(left_out)} files are masks or earlier results, and are left out: {examples}")

    ledger = Ledger()
    others = [file for file in sorted(set(files) - set(readable)) if not ledger.lists(Path(file.path))]
    faults = unread_images(others)
    found.faults.extend(faults.items())
    if unknown := [file.path for file in others if file.path not in faults and not is_companion(file)]:
        say(f"{len(unknown)} files are no images that can be read, and are left out: {abridge(unknown)}")

    images = [file for file in readable if file not in results and file not in masks]
    if not images:
        raise UserError(
            f"There are no images in {folder} that can be read. {next(iter(faults.values()), '')}"
        )
    for file in images:
        found.names.setdefault(
            Path(file.path), "/".join((*file.folders, file.stem + stem_and_suffix(file.path)[1]))
        )
