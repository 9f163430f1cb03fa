"""Writes the masks of an image, of each frame of a video or a stack, or of a scene too large for memory."""

import math
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from t2s_jax.arithmetic import ceil_div
from t2s_jax.constants import IGNORE
from t2s_jax.datasets.label_spaces import display_palette
from t2s_jax.formats import images, tiff
from t2s_jax.formats.frames import Video, frames_and_gaps, is_video, video_writer
from t2s_jax.formats.png_rows import saving_png
from t2s_jax.formats.world_files import sidecars
from t2s_jax.inference.pictures import overlay
from t2s_jax.inference.segmenter import Options, Segmenter
from t2s_jax.inference.tiles import Strips, classes_of, joined
from t2s_jax.ledger import Ledger
from t2s_jax.progress import Progress, say

ENDINGS = CLASSES, OVERLAY, LOGITS = (".png", "_overlay.jpg", ".npy")
GEOTIFF, OVERLAY_VIDEO = ".tif", "_overlay.mp4"
BLOCK, OVERLAY_SIDE = 2048, 4096
"""Of the parts in which a large scene is segmented; the most that its overlay measures."""


@dataclass(frozen=True)
class MaskWriter:
    segmenter: Segmenter
    options: Options
    as_rgb: Callable[[np.ndarray, object], np.ndarray]
    """Takes stored pixels and their file."""
    with_logits: bool = False
    ids: np.ndarray | None = None
    """Written in place of the class indices."""
    ledger: Ledger = field(default_factory=Ledger)

    @property
    def palette(self) -> np.ndarray:
        return display_palette(self.segmenter.classes)

    def write(self, path: Path, stem: Path) -> None:
        """`stem` is the outputs' path without an ending."""
        if is_video(path):
            self._video(path, stem)
            return
        header, bands = tiff.header_of(path), self.segmenter.chosen_bands
        if header is not None and is_scene(header):
            self._scene(path, header, stem)
        elif (count := images.frame_count(path)) > 1:
            frames = Progress(path.name, count, unit="frame").track(frames_and_gaps(path, count, bands))
            for number, (pixels, gaps) in enumerate(frames):
                self._image(self.as_rgb(pixels, path), stem / f"{number:06}", path, gaps)
        else:
            pixels, gaps = images.pixels_and_gaps(path, bands)
            self._image(self.as_rgb(pixels, path), stem, path, gaps)

    def _image(
        self, image: np.ndarray, stem: Path, origin: Path | None = None, gaps: np.ndarray | None = None,
        show: Callable[[np.ndarray], None] | None = None,
    ) -> None:  # fmt: skip
        strips, header = self.segmenter.strips(image, options=self.options), origin and tiff.header_of(origin)
        with ExitStack() as stack:
            scratch = self._scratch_files(stack, stem)
            if self.with_logits:
                strips = _saving(strips, scratch(LOGITS), (*image.shape[:2], len(self.segmenter.classes)))
            prediction = _without(classes_of(strips), gaps)
            values = self._values(prediction)
            picture = Image.fromarray(values)
            if self.ids is None:
                picture.putpalette(self.palette.tobytes())
            picture.save(scratch(CLASSES))
            if origin and header and _gets_a_geotiff(origin, header, stem):
                as_stored = images.upright(values, {6: 8, 8: 6}.get(header.orientation, header.orientation))
                tiff.write_mask(scratch(GEOTIFF), iter([as_stored]), header.size, self.palette, _tags(header))
            if origin:
                _copy_world_files(origin, stem, scratch)
            painted = overlay(image, self.palette[prediction])
            if show is None:
                Image.fromarray(painted).save(scratch(OVERLAY), quality=90)
            else:
                show(painted)

    def _values(self, classes: np.ndarray) -> np.ndarray:
        if self.ids is None:
            return classes
        return np.pad(self.ids, (0, IGNORE + 1 - len(self.ids)), constant_values=IGNORE)[classes]

    def _scratch_files(self, stack: ExitStack, stem: Path) -> Callable[[str], Path]:
        """They all take their names when the stack closes."""
        return lambda ending: stack.enter_context(self.ledger.replacing(Path(f"{stem}{ending}")))

    def _video(self, path: Path, stem: Path) -> None:
        video = Video(path)
        with (
            self.ledger.replacing(Path(f"{stem}{OVERLAY_VIDEO}")) as scratch,
            video_writer(scratch, video.rate) as append,
        ):
            for number, frame in enumerate(
                Progress(path.name, video.count, unit="frame").track(video.frames())
            ):
                self._image(frame, stem / f"{number:06}", show=append)

    def _scene(self, path: Path, header: tiff.Header, stem: Path) -> None:
        """Only a strip of the mask, and a block of the image, are in memory at a time."""
        if not self.options.native:
            say(f"{path} is too large to be resized, so it is tiled at its full size.")
        size, step = header.size, math.ceil(max(header.size) / OVERLAY_SIDE)
        small = np.zeros((*(math.ceil(side / step) for side in size), 3), np.uint8)
        with ExitStack() as stack:
            scratch = self._scratch_files(stack, stem)
            logits = scratch(LOGITS) if self.with_logits else None
            if logits is not None:
                np.lib.format.open_memmap(logits, "w+", "<f4", (*size, len(self.segmenter.classes)))

            def strip(top: int) -> np.ndarray:
                mask = np.zeros((min(BLOCK, size[0] - top), size[1]), np.uint8)
                for left in range(0, size[1], BLOCK):
                    image, block = self._block(path, header, top, left, logits)
                    mask[:, left : left + BLOCK] = self._values(block)
                    shown = np.s_[-top % step :: step, -left % step :: step]
                    if block[shown].size:
                        painted = overlay(np.ascontiguousarray(image[shown]), self.palette[block[shown]])
                        small[ceil_div(top, step) :, ceil_div(left, step) :][
                            : len(painted), : painted.shape[1]
                        ] = painted
                return mask

            tops = range(0, size[0], BLOCK)
            strips = Progress(path.name, len(tops), unit="strip").track(map(strip, tops))
            strips = saving_png(strips, scratch(CLASSES), size, self.palette)
            if _gets_a_geotiff(path, header, stem):
                tiff.write_mask(scratch(GEOTIFF), strips, size, self.palette, _tags(header))
            for _ in strips:
                pass
            _copy_world_files(path, stem, scratch)
            Image.fromarray(small).save(scratch(OVERLAY), quality=90)

    def _block(
        self, path: Path, header: tiff.Header, top: int, left: int, logits: Path | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its pixels and its classes. It is segmented with a margin, so that no seam shows."""
        margin = min(max(self.segmenter.size) // 4, BLOCK // 4)
        rows, columns = (
            range(max(at - margin, 0), min(at + BLOCK + margin, side))
            for at, side in zip((top, left), header.size, strict=True)
        )
        window = tiff.read_window(path, header, rows, columns, with_alpha=bool(self.segmenter.chosen_bands))
        image = self.as_rgb(
            images.chosen_bands(window, self.segmenter.chosen_bands, path, header.no_data), path
        )
        inner = tuple(slice(at - r.start, at - r.start + BLOCK) for at, r in ((top, rows), (left, columns)))
        strips = self.segmenter.strips(image, options=self.options._replace(native=True))
        if logits is not None:
            whole = joined(strips)
            _write_block(logits, top, left, whole[inner])
            strips = iter([whole])
        return image[inner], _without(classes_of(strips), images.gaps_in(window, header.no_data))[inner]


def is_scene(header: tiff.Header) -> bool:
    too_large = math.prod(header.size) > images.MAX_PIXELS
    return too_large and header.in_pieces and len(header.frames) == 1 and header.orientation == 1


def _without(classes: np.ndarray, gaps: np.ndarray | None) -> np.ndarray:
    """Where the image has no data, the mask has none."""
    return classes if gaps is None else np.where(gaps, np.uint8(IGNORE), classes)


def _tags(header: tiff.Header) -> list[tuple[Any, ...]]:
    return [*header.geo_tags, (tiff.NO_DATA_TAG, "s", 0, str(IGNORE), True)]


def _gets_a_geotiff(image: Path, header: tiff.Header, stem: Path) -> bool:
    """One with only a world file does not, if that would be the image itself."""
    is_itself = Path(f"{stem}{GEOTIFF}").resolve() == image.resolve()
    return bool(header.geo_tags or (sidecars(image, GEOTIFF) and not is_itself))


def _copy_world_files(image: Path, stem: Path, scratch: Callable[[str], Path]) -> None:
    of_tiff = sidecars(image, GEOTIFF) if tiff.header_of(image) else {}
    for ending, original in (sidecars(image, CLASSES) | of_tiff).items():
        if Path(f"{stem}{ending}").resolve() != original.resolve():
            shutil.copyfile(original, scratch(ending))


def _write_block(path: Path, top: int, left: int, block: np.ndarray) -> None:
    """Into a .npy file. Through its memory map, a full disk would end the process."""
    whole = np.load(path, "r")
    with path.open("r+b") as file:
        for row, values in enumerate(block, top):
            file.seek(whole.offset + row * whole.strides[0] + left * whole.strides[1])
            file.write(np.ascontiguousarray(values, "<f4").data)


def _saving(strips: Strips, path: Path, shape: tuple[int, ...]) -> Strips:
    """Passes the strips on, and appends each to a .npy file."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for strip in strips:
            file.write(np.ascontiguousarray(strip, "<f4").data)
            yield strip
