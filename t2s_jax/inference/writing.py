"""Writes the masks of an image, of each frame of a video or a stack, or of a scene too large for memory."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from t2s_jax.arithmetic import ceil_div
from t2s_jax.datasets.label_spaces import display_palette
from t2s_jax.files import replacing
from t2s_jax.formats import images, tiff
from t2s_jax.formats.frames import Video, is_video, picture_frames, video_writer
from t2s_jax.formats.png_rows import saving_png
from t2s_jax.inference.pictures import overlay
from t2s_jax.inference.segmenter import Options, Segmenter
from t2s_jax.inference.tiles import Strips, classes_of, joined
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
            frames = Progress(path.name, count, unit="frame").track(picture_frames(path, count, bands))
            for number, frame in enumerate(frames):
                self._image(self.as_rgb(frame, path), stem / f"{number:06}", header)
        else:
            self._image(self.as_rgb(images.stored_pixels(path, bands), path), stem, header)

    def _image(
        self, image: np.ndarray, stem: Path, header: tiff.Header | None = None,
        show: Callable[[np.ndarray], None] | None = None,
    ) -> None:  # fmt: skip
        strips = self.segmenter.strips(image, options=self.options)
        with ExitStack() as stack:
            scratch = _scratch_files(stack, stem)
            if self.with_logits:
                strips = _saving(strips, scratch(LOGITS), (*image.shape[:2], len(self.segmenter.classes)))
            prediction = classes_of(strips)
            values = prediction if self.ids is None else self.ids[prediction]
            picture = Image.fromarray(values)
            if self.ids is None:
                picture.putpalette(self.palette.tobytes())
            picture.save(scratch(CLASSES))
            if header is not None and header.geo_tags:
                as_stored = images.upright(values, {6: 8, 8: 6}.get(header.orientation, header.orientation))
                tiff.write_mask(
                    scratch(GEOTIFF), iter([as_stored]), header.size, self.palette, header.geo_tags
                )
            painted = overlay(image, self.palette[prediction])
            if show is None:
                Image.fromarray(painted).save(scratch(OVERLAY), quality=90)
            else:
                show(painted)

    def _video(self, path: Path, stem: Path) -> None:
        video = Video(path)
        with (
            replacing(Path(f"{stem}{OVERLAY_VIDEO}")) as scratch,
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
            scratch = _scratch_files(stack, stem)
            logits = scratch(LOGITS) if self.with_logits else None
            if logits is not None:
                np.lib.format.open_memmap(logits, "w+", "<f4", (*size, len(self.segmenter.classes)))

            def strip(top: int) -> np.ndarray:
                mask = np.zeros((min(BLOCK, size[0] - top), size[1]), np.uint8)
                for left in range(0, size[1], BLOCK):
                    image, block = self._block(path, header, top, left, logits)
                    mask[:, left : left + BLOCK] = block if self.ids is None else self.ids[block]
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
            if header.geo_tags:
                tiff.write_mask(scratch(GEOTIFF), strips, size, self.palette, header.geo_tags)
            for _ in strips:
                pass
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
        window = tiff.read_window(path, header, rows, columns)
        image = self.as_rgb(
            images.chosen_bands(window, self.segmenter.chosen_bands, path, header.no_data), path
        )
        inner = tuple(slice(at - r.start, at - r.start + BLOCK) for at, r in ((top, rows), (left, columns)))
        strips = self.segmenter.strips(image, options=self.options._replace(native=True))
        if logits is not None:
            whole = joined(strips)
            np.load(logits, "r+")[top : top + BLOCK, left : left + BLOCK], strips = (
                whole[inner],
                iter([whole]),
            )
        return image[inner], classes_of(strips)[inner]


def is_scene(header: tiff.Header) -> bool:
    too_large = math.prod(header.size) > images.MAX_PIXELS
    return too_large and header.in_pieces and len(header.frames) == 1 and header.orientation == 1


def _scratch_files(stack: ExitStack, stem: Path) -> Callable[[str], Path]:
    """They all take their names when the stack closes."""
    return lambda ending: stack.enter_context(replacing(Path(f"{stem}{ending}")))


def _saving(strips: Strips, path: Path, shape: tuple[int, ...]) -> Strips:
    """Passes the strips on, and appends each to a .npy file."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for strip in strips:
            file.write(np.ascontiguousarray(strip, "<f4").data)
            yield strip
