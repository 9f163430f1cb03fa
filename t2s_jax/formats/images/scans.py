"""Medical scans, in NIfTI and DICOM files. Each slice is an image."""

import gzip
import os
import threading
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from t2s_jax.errors import UserError
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.packages import require

NIFTI = (".nii", ".nii.gz")
DICOM = (".dcm", ".dicom", ".ima")
_MOST_VALUES = 2**30
_NIFTI_UNITS = {"meter": "m", "micron": "µm"}
_reading = threading.Lock()


class Scan(NamedTuple):
    slices: np.ndarray
    """[slices, H, W, bands]. NIfTI's first axis runs across, its second down, and its third through."""
    spacing: Spacing | None
    directions: tuple[str, ...] = ()
    """Where in the body a volume's axes point, if it says so."""


def is_nifti(path: Path | str) -> bool:
    return str(path).lower().endswith(NIFTI)


def is_scan(path: Path | str) -> bool:
    return str(path).lower().endswith(NIFTI + DICOM)


def read_scan(path: Path | str) -> Scan:
    """The last few are kept, since a compressed volume cannot be read a slice at a time."""
    require(f"Reading {path}", "nibabel" if is_nifti(path) else "pydicom")
    try:
        with _reading:
            return _scan(str(path), os.stat(path).st_ctime_ns)
    except Exception as error:  # each decoder has errors of its own
        raise UserError(f"Cannot read {path}: {error}. Replace or remove the file.") from error


def write_mask_volume(path: Path, masks: Sequence[np.ndarray], scan: Path) -> None:
    """Writes the slices' `masks` as compressed NIfTI, with the shape and the geometry of `scan`."""
    import nibabel

    original: Any = nibabel.load(scan)
    values = np.transpose(masks).reshape(original.shape[:3])
    volume = nibabel.Nifti1Image(values, original.affine, dtype=np.uint8)
    volume.set_qform(*original.get_qform(coded=True))
    volume.set_sform(*original.get_sform(coded=True))
    volume.header.set_xyzt_units(*original.header.get_xyzt_units())
    write_as_labels(path, volume)


def write_as_labels(path: Path, volume: Any) -> None:
    """Compresses a NIfTI image so that the same masks give the same bytes."""
    volume.header.set_intent("label")
    path.write_bytes(gzip.compress(volume.to_bytes(), 6, mtime=0))


@lru_cache(4)
def _scan(path: str, changed_at: int) -> Scan:
    return _nifti(path) if is_nifti(path) else _dicom(path)


def _nifti(path: str) -> Scan:
    import nibabel

    volume: Any = nibabel.load(path, mmap=False)
    if np.prod(volume.shape, dtype=float) > _MOST_VALUES:
        raise ValueError(f"it has more than {_MOST_VALUES} values")
    values = np.asanyarray(volume.dataobj)
    if values.dtype.names:
        values = structured_to_unstructured(values)
    values = values.astype(np.float32) if values.dtype == np.float64 else values
    slices = values.reshape(*(*volume.shape, 1)[:3], -1).transpose(2, 1, 0, 3)
    across, down, through = map(float, (*volume.header.get_zooms(), 1)[:3])
    spacing = Spacing(down, across, _NIFTI_UNITS.get(volume.header.get_xyzt_units()[0], "mm"), through)
    is_placed = (
        not np.array_equal(volume.affine, np.eye(4))
        and volume.header["sform_code"] + volume.header["qform_code"]
    )
    return Scan(slices, spacing, nibabel.aff2axcodes(volume.affine) if is_placed else ())


def _dicom(path: str) -> Scan:
    import pydicom

    file = pydicom.dcmread(path)
    values = file.pixel_array
    if file.PhotometricInterpretation == "PALETTE COLOR":
        values = pydicom.pixels.apply_color_lut(values, file)
    elif file.PhotometricInterpretation == "MONOCHROME1":  # its lowest value is white
        values = ~values if file.PixelRepresentation else 2**file.BitsStored - 1 - values
    if "ModalityLUTSequence" in file or (file.get("RescaleSlope", 1), file.get("RescaleIntercept", 0)) != (
        1,
        0,
    ):
        values = pydicom.pixels.apply_modality_lut(values, file).astype(np.float32)
    slices = values.reshape(int(file.get("NumberOfFrames") or 1), file.Rows, file.Columns, -1)
    if not (sides := file.get("PixelSpacing") or file.get("ImagerPixelSpacing")):
        return Scan(slices, None)
    through = file.get("SpacingBetweenSlices") or file.get("SliceThickness") or sides[0]
    return Scan(slices, Spacing(float(sides[0]), float(sides[1]), "mm", float(through)))
