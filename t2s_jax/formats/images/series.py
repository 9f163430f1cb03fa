"""DICOM files that each hold one slice of a volume."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t2s_jax.formats.images.scans import DICOM, write_as_labels
from t2s_jax.packages import require

_EVEN = 0.02
"""Steps between slices are even if they differ by less than this share."""


class Series(NamedTuple):
    paths: list[str]
    """In the order in which the slices lie."""
    affine: np.ndarray | None
    """From column, row and slice to NIfTI's millimetres. None if the slices are not evenly spaced."""

    @property
    def step(self) -> float | None:
        """From one slice to the next, in millimetres."""
        return None if self.affine is None else float(np.linalg.norm(self.affine[:3, 2]))


class _Slice(NamedTuple):
    series: tuple[object, ...]
    """A scout view or another size under the same number is another series."""
    axes: np.ndarray
    """[2, 3]: one pixel across, and one down."""
    position: np.ndarray


def series_among(paths: Iterable[str]) -> list[Series]:
    """Those of two slices or more."""
    groups = defaultdict[object, dict[str, _Slice]](dict)
    for path in paths:
        is_dicom = path.lower().endswith(DICOM) and os.path.exists(path)
        if is_dicom and (found := _slice_in(path, os.stat(path).st_ctime_ns)):
            groups[found.series][path] = found
    return [_in_order(slices) for slices in groups.values() if len(slices) > 1]


def write_series_mask(path: Path, masks: Sequence[np.ndarray], affine: np.ndarray) -> None:
    require("Writing the mask of a DICOM series", "nibabel")
    import nibabel

    volume = nibabel.Nifti1Image(np.transpose(masks), affine, dtype=np.uint8)
    volume.header.set_xyzt_units("mm")
    write_as_labels(path, volume)


@lru_cache(2**16)
def _slice_in(path: str, changed_at: int) -> _Slice | None:
    require(f"Reading {path}", "pydicom")
    import pydicom

    try:
        file = pydicom.dcmread(path, stop_before_pixels=True)
        directions = np.array(file.ImageOrientationPatient, float).reshape(2, 3)
        axes = directions * np.array(file.PixelSpacing, float)[::-1, None]
        series = (file.SeriesInstanceUID, file.Rows, file.Columns, *axes.round(3).ravel())
        position = np.array(file.ImagePositionPatient, float).reshape(3)
        return None if int(file.get("NumberOfFrames") or 1) > 1 else _Slice(series, axes, position)
    except Exception:  # it has no place, or it is damaged, which is reported when it is read
        return None


def _in_order(slices: dict[str, _Slice]) -> Series:
    axes = next(iter(slices.values())).axes
    normal = np.cross(*axes)
    paths = sorted(slices, key=lambda path: float(slices[path].position @ normal))
    positions = np.array([slices[path].position for path in paths])
    steps = np.diff(positions, axis=0)
    step = steps.mean(0)
    if not np.abs(steps - step).max() < _EVEN * np.linalg.norm(step):
        return Series(paths, None)
    affine = np.eye(4)
    affine[:3] = np.transpose([*axes, step, positions[0]])
    affine[:2] *= -1  # DICOM counts to the left and the back, and NIfTI to the right and the front
    return Series(paths, affine)
