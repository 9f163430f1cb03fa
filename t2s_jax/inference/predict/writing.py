"""Writes the masks of an image, of each frame of a video or a stack, or of a scene too large for memory."""

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from t2s_jax.arithmetic import ceil_div
from t2s_jax.constants import IGNORE
from t2s_jax.errors import UserError
from t2s_jax.formats.images import decoding, tiff
from t2s_jax.formats.images.frames import frames_and_gaps
from t2s_jax.formats.images.georeference import Georeference, georeference_of
from t2s_jax.formats.images.png_rows import saving_png
from t2s_jax.formats.images.scans import is_nifti, write_mask_volume
from t2s_jax.formats.images.video import Video, is_video, video_writer
from t2s_jax.formats.images.windows import Window
from t2s_jax.inference.pictures import tinted
from t2s_jax.inference.predict.logit_files import saving_logits
from t2s_jax.inference.predict.maps import gets_a_geotiff, mask_tags, write_side_files
from t2s_jax.inference.predict.measuring import Measured, Measurement
from t2s_jax.inference.predict.naming import (
    CONFIDENCE,
    FORMAT_ENDINGS,
    GEOTIFF,
    LOGITS,
    MASK,
    OBJECTS,
    OVERLAY,
    OVERLAY_VIDEO,
    VOLUME,
    frame_stem,
    result_path,
)
from t2s_jax.inference.predict.objects import Regions
from t2s_jax.inference.predict.prelabels import as_geojson, as_labelme, coco_part
from t2s_jax.inference.predict.scene import Scene
from t2s_jax.inference.segmenter import Options, Segmenter
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map

_OVERLAY_SIDE = 4096
"""The most that a large scene's overlay measures."""
_FRAMES_AT_ONCE = 3

_Frame = tuple[np.ndarray, np.ndarray | None]
"""An RGB image, and where it has no data."""


class Results(NamedTuple):
    """What is written for each image."""

    form: str = "png"
    """One of `FORMAT_ENDINGS`."""
    overlay: bool = True
    confidence: bool = False
    logits: bool = False
    objects: bool = False
    ids: tuple[int, ...] = ()
    """Written in place of the class indices."""


@dataclass
class Written:
    """What has been written of one input so far."""

    before_first: Callable[[], None]
    """It is called when the input has been opened, before any file is written."""
    files: list[Path] = field(default_factory=list)
    frames: list[Measured] = field(default_factory=list)
    zoom: float = 0.0
    """The first frame's, which serves them all."""


@dataclass(frozen=True)
class MaskWriter:
    segmenter: Segmenter
    options: Options
    results: Results
    as_rgb: Callable[[np.ndarray, object], np.ndarray]
    """Takes stored pixels and their file."""
    ledger: Ledger
    background: int | None
    """The class that overlays leave untinted."""

    @property
    def kinds(self) -> list[str]:
        """The endings of the results that every image gets."""
        wanted = {
            OVERLAY: self.results.overlay,
            CONFIDENCE: self.results.confidence,
            LOGITS: self.results.logits,
            OBJECTS: self.results.objects,
        }
        return [FORMAT_ENDINGS[self.results.form], *(ending for ending in wanted if wanted[ending])]

    def makes(self, result: Path) -> bool:
        """Whether it is of a kind that is asked for."""
        if result.name.endswith(CONFIDENCE):
            return self.results.confidence
        if result.name.endswith((OVERLAY, OVERLAY_VIDEO)):
            return self.results.overlay
        if result.suffix in (LOGITS, OBJECTS, *FORMAT_ENDINGS.values()):
            return result.suffix in self.kinds
        return MASK in self.kinds  # a GeoTIFF, or a side file

    def planned_results(self, path: Path, stem: Path) -> list[Path]:
        """Those that could be taken for an input. The first frame stands for all."""
        planned = [result_path(each, kind) for each in (stem, frame_stem(stem, 0)) for kind in self.kinds]
        planned += [result_path(stem, VOLUME)] * self._gets_a_volume(path)
        if self.results.form == "png" and result_path(stem, GEOTIFF).exists():
            with suppress(UserError):  # it is reported when it is read
                header = tiff.header_of(path)
                planned += [result_path(stem, GEOTIFF)] if header and header.geo_tags else []
        return planned

    def write(self, path: Path, stem: Path, written: Written) -> None:
        """`stem` is the outputs' path without an ending."""
        bands = self.segmenter.plan.bands
        if is_video(path):
            self._video(path, stem, written)
        elif (header := tiff.header_of(path)) and decoding.is_read_in_windows(header):
            self._scene(path, header, stem, written)
        elif (count := decoding.frame_count(path, bands)) > 1 or is_nifti(path):
            self._stack(path, count, stem, written)
        else:
            pixels, gaps = decoding.pixels_and_gaps(path, bands)
            written.frames.append(self._image(self.as_rgb(pixels, path), gaps, path, None, stem, written)[1])

    def _gets_a_volume(self, path: Path) -> bool:
        return is_nifti(path) and self.results.form == "png"

    def _stack(self, path: Path, count: int, stem: Path, written: Written) -> None:
        bands = self.segmenter.plan.bands
        middle = self.as_rgb(
            decoding.stored_pixels(path, bands, count // 2), path
        )  # the first is often empty
        written.zoom = self.segmenter.zoom_for(middle, decoding.spacing_of(path), self.options)
        masks = []
        frames = ((self.as_rgb(pixels, path), gaps) for pixels, gaps in frames_and_gaps(path, count, bands))
        for _, mask in self._frames(frames, count, path, stem, written):
            masks += [self._values(mask)] * self._gets_a_volume(path)
        if masks:
            with ExitStack() as stack:
                write_mask_volume(self._scratch_files(stack, stem, written)(VOLUME), masks, path)

    def _frames(
        self, frames: Iterator[_Frame], count: int, origin: Path, stem: Path, written: Written
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each one's image and mask, in order. Some are written while the next are segmented."""
        faults = []

        def readable() -> Iterator[_Frame]:
            try:
                yield from frames
            except UserError as fault:  # those before it are still finished
                faults.append(fault)

        def one(numbered: tuple[int, _Frame]) -> tuple[np.ndarray, np.ndarray, Measured]:
            number, (image, gaps) = numbered
            return image, *self._image(image, gaps, origin, number, stem, written)

        numbered = enumerate(readable())
        first = map(one, islice(numbered, 1))  # alone, since it finds the zoom and makes room
        with closing(parallel_map(one, numbered, _FRAMES_AT_ONCE, ahead=_FRAMES_AT_ONCE)) as others:
            for image, mask, measured in Progress(origin.name, count, unit="frame").track(
                chain(first, others)
            ):
                written.frames.append(measured)
                yield image, mask
        if faults:
            raise faults[0]

    def _image(
        self,
        image: np.ndarray,
        gaps: np.ndarray | None,
        origin: Path,
        frame: int | None,
        stem: Path,
        written: Written,
    ) -> tuple[np.ndarray, Measured]:
        """Returns the mask too."""
        stem = frame_stem(stem, frame)
        georeference = None if is_video(origin) else georeference_of(origin)
        spacing = None if is_video(origin) else decoding.spacing_of(origin)
        written.zoom = written.zoom or self.segmenter.zoom_for(image, spacing, self.options)
        strips = self.segmenter.strips(image, written.zoom, self.options)
        measurement = Measurement(len(self.segmenter.classes), georeference or spacing)
        with ExitStack() as stack:
            scratch = self._scratch_files(stack, stem, written)
            if self.results.logits:
                strips = saving_logits(
                    strips, scratch(LOGITS), (*image.shape[:2], len(self.segmenter.classes))
                )
            mask, confidence = self.segmenter.classified(strips, gaps)
            if self.results.form != "png":
                content = self._outlines(mask, os.path.relpath(origin, stem.parent), georeference)
                scratch(FORMAT_ENDINGS[self.results.form]).write_text(json.dumps(content))
            elif not self._gets_a_volume(origin):
                self._save_pictures(self._values(mask), origin, georeference, stem, scratch)
            if self.results.objects:
                regions = Regions(self.background)
                regions.add(mask)
                scratch(OBJECTS).write_text(
                    json.dumps(measurement.object_rows(regions.result(), self.segmenter.classes))
                )
            if self.results.confidence:
                Image.fromarray(_levels(confidence)).save(scratch(CONFIDENCE))
            if self.results.overlay and not is_video(origin):
                Image.fromarray(self._painted(image, mask)).save(scratch(OVERLAY), quality=90)
        measurement.add(mask, confidence)
        return mask, measurement.result(frame, written.zoom)

    def _painted(self, image: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return tinted(image, mask, self.segmenter.palette, self.background)

    def _save_pictures(
        self,
        values: np.ndarray,
        origin: Path,
        georeference: Georeference | None,
        stem: Path,
        scratch: Callable[[str], Path],
    ) -> None:
        picture = Image.fromarray(values)
        header = tiff.header_of(origin)
        if not self.results.ids:
            picture.putpalette(self.segmenter.palette.tobytes())
        picture.save(scratch(MASK))
        if header and gets_a_geotiff(origin, header, georeference, stem):
            as_stored = decoding.upright(values, {6: 8, 8: 6}.get(header.orientation, header.orientation))
            tiff.write_mask(
                scratch(GEOTIFF), iter([as_stored]), header.size, self.segmenter.palette, mask_tags(header)
            )
        write_side_files(origin, georeference, stem, scratch)

    def _outlines(
        self, mask: np.ndarray, image_path: str, georeference: Georeference | None
    ) -> dict[str, Any]:
        if self.results.form == "labelme":
            return as_labelme(mask, self.segmenter.classes, image_path)
        if self.results.form == "geojson":
            return as_geojson(mask, self.segmenter.classes, self.segmenter.palette, georeference)
        return coco_part(mask, self.segmenter.classes)

    def _values(self, classes: np.ndarray) -> np.ndarray:
        if not self.results.ids:
            return classes
        ids = np.array(self.results.ids, np.uint8)
        return np.pad(ids, (0, IGNORE + 1 - len(ids)), constant_values=IGNORE)[classes]

    def _scratch_files(self, stack: ExitStack, stem: Path, written: Written) -> Callable[[str], Path]:
        """They all take their names when the stack closes."""

        def scratch(ending: str) -> Path:
            if not written.files:
                written.before_first()
            path = result_path(stem, ending)
            written.files.append(path)
            return stack.enter_context(self.ledger.replacing(path))

        return scratch

    def _video(self, path: Path, stem: Path, written: Written) -> None:
        video = Video(path)
        frames = self._frames(((frame, None) for frame in video.frames()), video.count, path, stem, written)
        with ExitStack() as stack:
            for number, (frame, mask) in enumerate(frames):
                if self.results.overlay and number == 0:
                    scratch = self._scratch_files(stack, stem, written)(OVERLAY_VIDEO)
                    append = stack.enter_context(video_writer(scratch, video.rate))
                if self.results.overlay:
                    append(self._painted(frame, mask))

    def _scene(self, path: Path, header: tiff.Header, stem: Path, written: Written) -> None:
        """Only a strip of the mask, and a block of the image, are in memory at a time."""
        if self.results.form != "png":
            raise UserError(f"{path} is too large for --format {self.results.form}. Cut it up, or write png.")
        scene = Scene(path, header, self.segmenter, self.options, self.as_rgb)
        regions = Regions(self.background)
        size = header.size
        step = math.ceil(max(header.size) / _OVERLAY_SIDE)
        small = np.zeros((*(math.ceil(side / step) for side in size), 4), np.uint8)  # overlay and confidence
        georeference = georeference_of(path)
        measurement = Measurement(len(self.segmenter.classes), georeference or decoding.spacing_of(path))
        with ExitStack() as stack:
            scratch = self._scratch_files(stack, stem, written)
            logits = scratch(LOGITS) if self.results.logits else None
            if logits is not None:
                np.lib.format.open_memmap(logits, "w+", "<f4", (*size, len(self.segmenter.classes)))

            def measured(window: Window) -> np.ndarray:
                top, left, _, _ = window
                image, mask, confidence = scene.block(window, logits)
                measurement.add(mask, confidence, top, left)
                shown = np.s_[-top % step :: step, -left % step :: step]
                if mask[shown].size:
                    part = np.dstack([self._painted(image[shown], mask[shown]), _levels(confidence[shown])])
                    small[Window(ceil_div(top, step), ceil_div(left, step), *part.shape[:2]).slices] = part
                return mask

            def strip(windows: list[Window]) -> np.ndarray:
                mask = np.hstack(list(map(measured, windows)))
                if self.results.objects:
                    regions.add(mask)
                return self._values(mask)

            rows = scene.windows()
            strips = Progress(path.name, len(rows), unit="strip").track(map(strip, rows))
            strips = saving_png(strips, scratch(MASK), size, self.segmenter.palette)
            if gets_a_geotiff(path, header, georeference, stem):
                tiff.write_mask(scratch(GEOTIFF), strips, size, self.segmenter.palette, mask_tags(header))
            for _ in strips:
                pass
            write_side_files(path, georeference, stem, scratch)
            if self.results.overlay:
                Image.fromarray(small[..., :3]).save(scratch(OVERLAY), quality=90)
            if self.results.confidence:
                Image.fromarray(small[..., 3]).save(scratch(CONFIDENCE))
            if self.results.objects:
                scratch(OBJECTS).write_text(
                    json.dumps(measurement.object_rows(regions.result(), self.segmenter.classes))
                )
        written.frames.append(measurement.result(None, scene.zoom))


def is_damaged(result: Path) -> bool:
    """Whether a result is gone or cannot be opened, as an edited one could."""
    try:
        if result.suffix in (MASK, GEOTIFF, ".jpg"):
            decoding.stored_pixels(result)
        elif result.suffix == LOGITS:
            np.load(result, "r")
        elif result.suffix in (OBJECTS, *FORMAT_ENDINGS.values()):
            json.loads(result.read_bytes())
        return result.stat().st_size == 0
    except (UserError, OSError, ValueError, EOFError):
        return True


def _levels(confidence: np.ndarray) -> np.ndarray:
    return np.rint(255 * confidence).astype(np.uint8)
