"""Writes the masks of an image, of each frame of a video or a stack, or of a scene too large for memory."""

import json
import math
import os
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from t2s_jax.arithmetic import ceil_div
from t2s_jax.constants import IGNORE
from t2s_jax.datasets.label_spaces import display_palette
from t2s_jax.errors import UserError
from t2s_jax.formats import images, tiff
from t2s_jax.formats.frames import Video, frames_and_gaps, is_video, video_writer
from t2s_jax.formats.georeference import Georeference, georeference_of
from t2s_jax.formats.png_rows import saving_png
from t2s_jax.formats.world_files import sidecars
from t2s_jax.inference.inputs import without_gaps
from t2s_jax.inference.pictures import overlay
from t2s_jax.inference.prelabels import as_geojson, as_labelme, coco_part
from t2s_jax.inference.segmenter import Options, Segmenter
from t2s_jax.inference.summary import Measured, Measurement, confidence_of
from t2s_jax.inference.tiles import Strips, joined
from t2s_jax.ledger import Ledger
from t2s_jax.progress import Progress, say

ENDINGS = CLASSES, OVERLAY, LOGITS = (".png", "_overlay.jpg", ".npy")
GEOTIFF, OVERLAY_VIDEO = ".tif", "_overlay.mp4"
CONFIDENCE = "_confidence.png"
FORMAT_ENDINGS = {"png": CLASSES, "labelme": ".json", "geojson": ".geojson", "coco": ".coco"}
BLOCK, OVERLAY_SIDE = 2048, 4096
"""Of the parts in which a large scene is segmented; the most that its overlay measures."""


class Written(NamedTuple):
    """Of one input."""

    files: list[Path]
    frames: list[Measured]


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
    form: str = "png"
    """One of `FORMAT_ENDINGS`."""
    with_overlay: bool = True
    with_confidence: bool = False

    @cached_property
    def palette(self) -> np.ndarray:
        return display_palette(self.segmenter.classes)

    def write(self, path: Path, stem: Path) -> Written:
        """`stem` is the outputs' path without an ending."""
        written, bands = Written([], []), self.segmenter.chosen_bands
        if is_video(path):
            self._video(path, stem, written)
        elif (header := tiff.header_of(path)) is not None and is_scene(header):
            self._scene(path, header, stem, written)
        elif (count := images.frame_count(path)) > 1:
            frames = Progress(path.name, count, unit="frame").track(frames_and_gaps(path, count, bands))
            for number, (pixels, gaps) in enumerate(frames):
                self._image(self.as_rgb(pixels, path), gaps, path, number, stem, written)
        else:
            pixels, gaps = images.pixels_and_gaps(path, bands)
            self._image(self.as_rgb(pixels, path), gaps, path, None, stem, written)
        return written

    def _image(
        self,
        image: np.ndarray,
        gaps: np.ndarray | None,
        origin: Path,
        frame: int | None,
        stem: Path,
        written: Written,
    ) -> np.ndarray:
        """Returns the mask."""
        stem, strips = frame_stem(stem, frame), self.segmenter.strips(image, options=self.options)
        georeference = georeference_of(origin)
        with ExitStack() as stack:
            scratch = self._scratch_files(stack, stem, written)
            if self.with_logits:
                strips = _saving(strips, scratch(LOGITS), (*image.shape[:2], len(self.segmenter.classes)))
            mask, confidence = self._classified(strips, gaps)
            if self.form == "png":
                self._save_pictures(self._values(mask), origin, stem, scratch)
            else:
                content = self._outlines(mask, os.path.relpath(origin, stem.parent), georeference)
                scratch(FORMAT_ENDINGS[self.form]).write_text(json.dumps(content))
            if self.with_confidence:
                Image.fromarray(_levels(confidence)).save(scratch(CONFIDENCE))
            if self.with_overlay and not is_video(origin):
                Image.fromarray(self._painted(image, mask)).save(scratch(OVERLAY), quality=90)
        measurement = Measurement(len(self.segmenter.classes))
        measurement.add(mask, confidence)
        written.frames.append(measurement.result(frame, georeference and georeference.pixel_area))
        return mask

    def _classified(self, strips: Strips, gaps: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The mask and its confidence."""
        parts = [(strip.argmax(-1).astype(np.uint8), confidence_of(strip)) for strip in strips]
        mask, confidence = map(np.concatenate, zip(*parts, strict=True))
        return without_gaps(self.segmenter.clean_up(mask), gaps), confidence

    def _painted(self, image: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return overlay(np.ascontiguousarray(image), self.palette.take(mask, axis=0))

    def _save_pictures(
        self, values: np.ndarray, origin: Path, stem: Path, scratch: Callable[[str], Path]
    ) -> None:
        picture, header = Image.fromarray(values), tiff.header_of(origin)
        if self.ids is None:
            picture.putpalette(self.palette.tobytes())
        picture.save(scratch(CLASSES))
        if header and _gets_a_geotiff(origin, header, stem):
            as_stored = images.upright(values, {6: 8, 8: 6}.get(header.orientation, header.orientation))
            tiff.write_mask(scratch(GEOTIFF), iter([as_stored]), header.size, self.palette, _tags(header))
        _copy_world_files(origin, stem, scratch)

    def _outlines(
        self, mask: np.ndarray, image_path: str, georeference: Georeference | None
    ) -> dict[str, Any]:
        if self.form == "labelme":
            return as_labelme(mask, self.segmenter.classes, image_path)
        if self.form == "geojson":
            return as_geojson(mask, self.segmenter.classes, georeference)
        return coco_part(mask, self.segmenter.classes)

    def _values(self, classes: np.ndarray) -> np.ndarray:
        if self.ids is None:
            return classes
        return np.pad(self.ids, (0, IGNORE + 1 - len(self.ids)), constant_values=IGNORE)[classes]

    def _scratch_files(self, stack: ExitStack, stem: Path, written: Written) -> Callable[[str], Path]:
        """They all take their names when the stack closes."""

        def scratch(ending: str) -> Path:
            written.files.append(result_path(stem, ending))
            return stack.enter_context(self.ledger.replacing(written.files[-1]))

        return scratch

    def _video(self, path: Path, stem: Path, written: Written) -> None:
        video = Video(path)
        with ExitStack() as stack:
            if self.with_overlay:
                scratch = self._scratch_files(stack, stem, written)(OVERLAY_VIDEO)
                append = stack.enter_context(video_writer(scratch, video.rate))
            for number, frame in enumerate(
                Progress(path.name, video.count, unit="frame").track(video.frames())
            ):
                mask = self._image(frame, None, path, number, stem, written)
                if self.with_overlay:
                    append(self._painted(frame, mask))

    def _scene(self, path: Path, header: tiff.Header, stem: Path, written: Written) -> None:
        """Only a strip of the mask, and a block of the image, are in memory at a time."""
        if self.form != "png":
            raise UserError(f"{path} is too large for --format {self.form}. Cut it up, or write png.")
        if not self.options.native:
            say(f"{path} is too large to be resized, so it is tiled at its full size.")
        size, step = header.size, math.ceil(max(header.size) / OVERLAY_SIDE)
        small = np.zeros((*(math.ceil(side / step) for side in size), 4), np.uint8)  # overlay and confidence
        measurement = Measurement(len(self.segmenter.classes))
        with ExitStack() as stack:
            scratch = self._scratch_files(stack, stem, written)
            logits = scratch(LOGITS) if self.with_logits else None
            if logits is not None:
                np.lib.format.open_memmap(logits, "w+", "<f4", (*size, len(self.segmenter.classes)))

            def strip(top: int) -> np.ndarray:
                mask = np.zeros((min(BLOCK, size[0] - top), size[1]), np.uint8)
                for left in range(0, size[1], BLOCK):
                    image, block, confidence = self._block(path, header, top, left, logits)
                    mask[:, left : left + BLOCK] = self._values(block)
                    measurement.add(block, confidence)
                    shown = np.s_[-top % step :: step, -left % step :: step]
                    if block[shown].size:
                        part = np.dstack(
                            [self._painted(image[shown], block[shown]), _levels(confidence[shown])]
                        )
                        small[ceil_div(top, step) :, ceil_div(left, step) :][: len(part), : part.shape[1]] = (
                            part
                        )
                return mask

            tops = range(0, size[0], BLOCK)
            strips = Progress(path.name, len(tops), unit="strip").track(map(strip, tops))
            strips = saving_png(strips, scratch(CLASSES), size, self.palette)
            if _gets_a_geotiff(path, header, stem):
                tiff.write_mask(scratch(GEOTIFF), strips, size, self.palette, _tags(header))
            for _ in strips:
                pass
            _copy_world_files(path, stem, scratch)
            if self.with_overlay:
                Image.fromarray(small[..., :3]).save(scratch(OVERLAY), quality=90)
            if self.with_confidence:
                Image.fromarray(small[..., 3]).save(scratch(CONFIDENCE))
        georeference = georeference_of(path)
        written.frames.append(measurement.result(None, georeference and georeference.pixel_area))

    def _block(
        self, path: Path, header: tiff.Header, top: int, left: int, logits: Path | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its pixels, classes and confidence. It is segmented with a margin, so that no seam shows."""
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
        mask, confidence = self._classified(strips, images.gaps_in(window, header.no_data))
        return image[inner], mask[inner], confidence[inner]


def frame_stem(stem: Path, frame: int | None) -> Path:
    return stem if frame is None else stem / f"{frame:06}"


def result_path(stem: Path, ending: str) -> Path:
    """An image's part of annotations.json is hidden."""
    return stem.with_name(
        f".{stem.name}{ending}" if ending == FORMAT_ENDINGS["coco"] else f"{stem.name}{ending}"
    )


def is_scene(header: tiff.Header) -> bool:
    too_large = math.prod(header.size) > images.MAX_PIXELS
    return too_large and header.in_pieces and len(header.frames) == 1 and header.orientation == 1


def _levels(confidence: np.ndarray) -> np.ndarray:
    return np.rint(255 * confidence).astype(np.uint8)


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
