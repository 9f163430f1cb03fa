"""A data set's image files: their frames, and the one scale of their values."""

import os
import threading
from collections.abc import Sequence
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
from t2s_jax.formats.images.decoding import as_rgb, frame_count, is_deep, sampled_values, stored_pixels
from t2s_jax.formats.images.intensity import Scale, measured_scale, scale_of_type, suits
from t2s_jax.packages import MissingPackage

STACKS = (".tif", ".tiff", ".gif")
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
        count = _frames_in(image)
        label = listing.labels[index] if labelled else None
        pages = count if label is None else _frames_in(label)
        if count is None or pages is None:  # it is reported when it is read
            count = 1
        elif count != pages:
            faults.append(
                (
                    image,
                    f"{image} has {count} pages, but its label has {pages}. Give each page a label. If the "
                    "pages are bands of one picture, save them as one page.",
                )
            )
            count = 1
        rows += [(index, frame, f"{name}/{frame:06}" if count > 1 else name) for frame in range(count)]
    listing.problems.extend(grouped(faults))
    if len(rows) > len(listing.names):
        images, labels, entries, class_files = (
            [column[index] for index, _, _ in rows if column]
            for column in (listing.images, listing.labels, listing.entries, listing.class_files)
        )
        names = [name for _, _, name in rows]
        notes = [*listing.notes, "each page of a stack is an image"]
        listing = listing._replace(
            names=names, images=images, labels=labels, entries=entries, class_files=class_files, notes=notes
        )
    return listing, [frame for _, frame, _ in rows]


class ImageFiles:
    """`scale` is a pair of values, `type` or `auto`, as the config's."""

    def __init__(
        self, paths: Sequence[str], frames: Sequence[int], scale: Scale | str, bands: Sequence[int]
    ) -> None:
        self.paths = paths
        self.frames = frames
        self.scale = scale
        self.bands = bands
        self._measuring = threading.Lock()

    def read(self, index: int) -> np.ndarray:
        return self.as_rgb(
            stored_pixels(self.paths[index], self.bands, self.frames[index]), self.paths[index]
        )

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
        for index in thinned(deep, SAMPLED):
            try:
                samples.append(sampled_values(self.paths[index], self.bands, self.frames[index]))
            except UserError:
                continue  # it is reported when it is read
        return samples

    def warnings(self) -> list[str]:
        found = []
        if self.scale != "auto" and (samples := self.samples()):
            whole = all((each == np.rint(each)).all() for each in samples)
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
        try:
            header = tiff.header_of(self.paths[0]) if self.paths and not self.bands else None
        except UserError:
            header = None
        if header is not None and not header.plain and header.bands not in (1, 3):
            used = "the first is" if header.bands == 2 else "the first three are"
            found.append(
                f"The images have {header.bands} bands, and {used} read. Set `bands` to choose, as (3, 2, 1)."
            )
        return found

    def _deep(self, looked_at: int) -> list[int]:
        possible = [
            i for i, path in enumerate(self.paths) if os.path.splitext(path)[1].lower() not in SHALLOW
        ]

        def deep(index: int) -> bool:
            try:
                return is_deep(self.paths[index])
            except MissingPackage:
                raise
            except UserError:
                return False

        return list(filter(deep, thinned(possible, looked_at)))


def shown(scale: Scale) -> str:
    return f"{scale[0]:.6g} to {scale[1]:.6g}"


def _frames_in(path: str) -> int | None:
    try:
        return frame_count(path) if os.path.splitext(path)[1].lower() in STACKS else 1
    except MissingPackage:
        raise
    except UserError:
        return None
