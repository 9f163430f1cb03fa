"""Keeps what t2s has written from being taken for images."""

from collections.abc import Sequence
from pathlib import Path

from t2s_jax.datasets.finding.folder_names import meaning_of
from t2s_jax.datasets.finding.walking import Found, is_picture, suffix_of
from t2s_jax.formats.masks.values import looks_like_mask
from t2s_jax.runtime.ledger import Ledger


def results_among(files: Sequence[Found]) -> set[Found]:
    """A mask that the user has corrected is still no photograph."""
    ledger = Ledger()
    listed = (file for file in files if ledger.lists(Path(file.path)))
    return {file for file in listed if ledger.wrote(Path(file.path)) or looks_like_mask(file.path)}


def possible_labels(results: set[Found], files: Sequence[Found]) -> set[Found]:
    """Predicted masks serve as labels where they lie as labels do: in such a folder, or beside an image."""
    images = {(f.folders, f.stem) for f in files if f not in results and is_picture(suffix_of(f))}
    return {
        file
        for file in results
        if suffix_of(file) == ".png"
        and ((file.folders, file.stem) in images or any(meaning_of(x).kind == "labels" for x in file.folders))
    }
