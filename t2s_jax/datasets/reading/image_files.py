"""A data set's image files: their frames, and the one scale of their values."""

import threading
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.finding.folder import list_folder
from t2s_jax.datasets.finding.listing import Listing
from t2s_jax.datasets.finding.published import find_files
from t2s_jax.datasets.layouts import LAYOUTS
from t2s_jax.errors import UserError, grouped
from t2s_jax.formats.images import tiff
from t2s_jax.formats.images.decoding import (
    as_rgb,
    frame_count,
    is_deep,
    is_read_in_windows,
    pixels_and_gaps,
    sampled_values,
    size_and_turn,
    window_and_gaps,
)
from t2s_jax.formats.images.file_names import further_channels
from t2s_jax.formats.images.intensity import Scale, measured_scale, scale_of_type, suits
from t2s_jax.formats.images.scans import DICOM, NIFTI, is_scan, read_scan
from t2s_jax.formats.images.windows import LastDecoded, Window, overlapping, windows_over
from t2s_jax.formats.masks.values import parts_of
from t2s_jax.formats.sizes import Size
from t2s_jax.packages import MissingPackage

STACKS = (".tif", ".tiff", ".btf", ".tf8", ".gif", *NIFTI, *DICOM)
SHALLOW = (".jpg", ".jpeg", ".webp", ".bmp", ".gif")
SAMPLED = 24


def listing_of(settings: ConfigDict, labelled: bool) -> tuple[Listing, list[int]]:
    """With an entry for each frame of a stack, and each entry's frame."""
    if settings.name != "folder":
        root = Path(settings.root).expanduser()
        listing = find_files(LAYOUTS[settings.name], root, settings.split, labelled, settings.list)
        return listing, [0] * len(listing.names)
    listing = list_folder(settings, labelled)
    rows = []
    faults = []
    for index, (name, image) in enumerate(zip(listing.names, listing.images, strict=True)):
        count = _frames_in(image, settings.bands)
        label = listing.labels[index] if labelled else None
        pages = count if label is None else _frames_in(label)
        if count is None or pages is None:  # it is reported when it is read
            count = 1
        elif count != pages:
            faults.append(
                (
                    image,
                    f"{image} has {count} pages, but its label has {pages}. Give each page a label. If the "
                    "pages are channels of one picture, choose up to three in `bands`.",
                )
            )
            count = 1
        rows += [(index, frame, f"{name}/{frame:06}" if count > 1 else name) for frame in range(count)]
    listing.problems.extend(grouped(faults))
    if len(rows) > len(listing.names):
        listing = listing.at([index for index, _, _ in rows], [name for _, _, name in rows])
        listing = listing._replace(notes=[*listing.notes, "each page or slice of a stack is an image"])
    return listing, [frame for _, frame, _ in rows]


def in_tiles(
    listing: Listing, frames: list[int], tile: Size, overlap: bool
) -> tuple[Listing, list[int], list[Window | None]]:
    """With an entry for each tile of an image that is larger than `tile`, or too large to be read whole."""
    rows: list[tuple[int, Window | None]] = []
    for index, path in enumerate(listing.images):
        try:
            windows = _windows_of(path, frames[index], tile, overlap)
        except MissingPackage:
            raise
        except UserError:
            windows = []  # it is reported when it is read
        rows += [(index, window) for window in (windows if len(windows) > 1 else [None])]
    if len(rows) == len(frames):
        return listing, frames, [None] * len(frames)
    names = [listing.names[index] + place_of(window) for index, window in rows]
    listing = listing.at([index for index, _ in rows], names)
    listing = listing._replace(notes=[*listing.notes, f"they are read in {len(rows)} tiles"])
    return listing, [frames[index] for index, _ in rows], [window for _, window in rows]


def place_of(window: Window | None) -> str:
    """What a tile's name adds to its image's."""
    return f" at {window.left},{window.top}" if window else ""


def _windows_of(path: str, frame: int, tile: Size, overlap: bool) -> Sequence[Window | None]:
    if not tile:
        return (
            parts_of(path)
            if path.lower().endswith((".tif", ".tiff", ".btf", ".tf8", ".svs", ".ndpi"))
            else []
        )
    return windows_over(size_and_turn(path, frame)[0], tile, overlapping(tile) if overlap else tile)


class ImageFiles:
    """`scale` is a pair of values, `type` or `auto`, as the config's."""

    def __init__(
        self,
        paths: Sequence[str],
        frames: Sequence[int],
        scale: Scale | str,
        bands: Sequence[int],
        windows: Sequence[Window | None] = (),
    ) -> None:
        self.paths = paths
        self.frames = frames
        self.scale = scale
        self.bands = bands
        self.windows = windows or [None] * len(paths)
        self._measuring = threading.Lock()
        self._decoded = LastDecoded()

    def read(self, index: int) -> np.ndarray:
        return self.as_rgb(self.pixels_and_gaps(index)[0], self.paths[index])

    def pixels_and_gaps(self, index: int) -> tuple[np.ndarray, np.ndarray | None]:
        path = self.paths[index]
        whole = partial(pixels_and_gaps, path, self.bands, self.frames[index])
        if (window := self.windows[index]) is None:
            return whole()
        if (header := tiff.header_of(path)) and is_read_in_windows(header):
            return window_and_gaps(path, header, *window.spans, self.bands)
        pixels, gaps = self._decoded.get((path, self.frames[index]), whole)
        return pixels[window.slices], None if gaps is None else gaps[window.slices]

    def size(self, index: int) -> Size:
        """Upright, from the file's header."""
        window = self.windows[index]
        return window.size if window else size_and_turn(self.paths[index], self.frames[index])[0]

    def as_rgb(self, pixels: np.ndarray, origin: object) -> np.ndarray:
        if pixels.dtype != np.uint8:
            with self._measuring:
                if self.scale == "auto":
                    self.scale = measured_scale(self.samples() or self.samples(looked_at=len(self.paths)))
        return as_rgb(pixels, None if isinstance(self.scale, str) else self.scale, origin)

    def samples(self, looked_at: int = 2 * SAMPLED) -> list[np.ndarray]:
        """Values of some images that have more than 8 bits. Empty if those looked at have none."""
        deep = self._deep(looked_at)
        samples = []
        for path, frame in thinned(
            list(dict.fromkeys((self.paths[i], self.frames[i]) for i in deep)), SAMPLED
        ):
            try:
                samples.append(sampled_values(path, self.bands, frame))
            except UserError:
                continue  # it is reported when it is read
        return samples

    def warnings(self) -> list[str]:
        found = []
        if self.scale != "auto" and (samples := self.samples()):
            whole = all(np.array_equal(each, np.rint(each), equal_nan=True) for each in samples)
            scale = (
                scale_of_type(np.dtype("u2" if whole else "f4"))
                if isinstance(self.scale, str)
                else self.scale
            )
            if not suits(scale, samples):
                found.append(
                    f"The images' values span {shown(measured_scale(samples))}, but `scale` makes "
                    f"{shown(scale)} black to white, so they look flat or clipped. Unless the model was "
                    "trained so, set `scale` to auto."
                )
        if self.paths and not self.bands and (count := _bands_in(self.paths[0])) > 3:
            found.append(
                f"The images have {count} bands, and the first three are read. Set `bands` to choose, as "
                "(3, 2, 1)."
            )
        return found

    def _deep(self, looked_at: int) -> list[int]:
        possible = [i for i, path in enumerate(self.paths) if not path.lower().endswith(SHALLOW)]

        def deep(index: int) -> bool:
            try:
                return is_deep(self.paths[index])
            except MissingPackage:
                raise
            except UserError:
                return False

        return list(filter(deep, thinned(possible, looked_at)))


def shown(scale: Scale) -> str:
    return ", ".join(f"{black:.6g} to {white:.6g}" for black, white in np.reshape(scale, (2, -1)).T)


def _bands_in(path: str) -> int:
    """Beyond those of an ordinary picture."""
    try:
        if others := further_channels(path):
            return 1 + len(others)
        if is_scan(path):
            return read_scan(path).slices.shape[-1]
        header = tiff.header_of(path)
    except UserError:
        return 0  # it is reported when it is read
    return header.bands if header and not header.plain else 0


def _frames_in(path: str, bands: Sequence[int] = ()) -> int | None:
    try:
        return frame_count(path, bands) if path.lower().endswith(STACKS) else 1
    except MissingPackage:
        raise
    except UserError:
        return None
