"""Joins the masks of a DICOM series' slices into one volume."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from t2s_jax.formats.images.decoding import opened
from t2s_jax.formats.images.series import series_among, write_series_mask
from t2s_jax.inference.predict.journal import Entry
from t2s_jax.inference.predict.naming import MASK, SERIES, result_path
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.progress import say


def write_series(output: Path, entries: Sequence[Entry], places: set[str], ledger: Ledger) -> None:
    """Each series that has a slice among `places`, under the stem of its first slice."""
    by_place = {each.place: each for each in entries}
    for series in series_among(by_place):
        if places.isdisjoint(series.paths):
            continue
        slices = [by_place[path] for path in series.paths]
        masks = [result_path(output / each.stem, MASK) for each in slices]
        volumes = [result_path(output / each.stem, SERIES) for each in slices]
        for earlier in filter(ledger.wrote, volumes):
            earlier.unlink()
        if len({each.recipe for each in slices}) > 1 or not all(map(Path.is_file, masks)):
            continue
        if series.affine is None:
            say(f"The slices around {slices[0].given} are not evenly spaced, so their masks stay apart.")
            continue
        with ledger.replacing(volumes[0]) as scratch:
            write_series_mask(scratch, list(map(_values_in, masks)), series.affine)


def _values_in(mask: Path) -> np.ndarray:
    with opened(mask) as picture:
        return np.asarray(picture)
