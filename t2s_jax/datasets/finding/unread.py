"""Tells the images that cannot be read, which must be named, from the files that merely go with images."""

import re
from collections.abc import Iterable

from t2s_jax.datasets.finding.walking import Found, suffix_of
from t2s_jax.formats.annotations import forms

_UNREAD_IMAGES = {
    "a slide": ".scn .mrxs .vms .vmu .bif .isyntax .qptiff .svslide",
    "a microscope's own file": ".czi .nd2 .lif .lsm .oib .oif .oir .vsi .ims .dm3 .dm4 .mrc .zvi",
    "a medical scan": ".mha .mhd .nrrd .mgz",
    "a camera's raw file": ".raw .cr2 .cr3 .crw .nef .nrw .arw .orf .raf .rw2 .pef .srw",
    "a raster of a GIS": ".img .ecw .sid .vrt .ntf .bil .bsq .bip",
    "a picture": ".jxl .psd .xcf .hdr .fits .fit .pcx .pfm .j2k",
    "a video": ".flv .3gp .m2ts .ts .ogv .mxf .h264 .h265 .hevc",
}
_KIND_OF = {suffix: kind for kind, suffixes in _UNREAD_IMAGES.items() for suffix in suffixes.split()}
_COMPANIONS = re.compile(r"\.(md|ya?ml|names|log|ini|db|xmp|aae|html|prj|wld|msk|ovr|\w\w\w?f?w)")


def unread_images(files: Iterable[Found]) -> dict[str, str]:
    """By path, what to do with each of these files that is an image in a format that is not read."""
    kinds = {file.path: _kind_of(file) for file in files}
    return {
        path: f"{path} is {kind}, which is not read. Export it as PNG, TIFF or MP4, or move it away."
        for path, kind in kinds.items()
        if kind
    }


def is_companion(file: Found) -> bool:
    """Whether it is of a kind that lies beside images, as annotations, notes and world files do."""
    return suffix_of(file) in forms.SUFFIXES or _COMPANIONS.fullmatch(suffix_of(file)) is not None


def _kind_of(file: Found) -> str | None:
    suffix = suffix_of(file)
    if suffix[1:].isdecimal() or not suffix:  # as scanners name DICOM files
        try:
            with open(file.path, "rb") as content:
                return "DICOM without the suffix .dcm" if content.read(132)[128:] == b"DICM" else None
        except OSError:
            return None
    return _KIND_OF.get(suffix)
