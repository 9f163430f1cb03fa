"""Segments a TIFF that is too large for memory, a block at a time."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from t2s_jax.formats.images import decoding, tiff
from t2s_jax.formats.images.windows import Window
from t2s_jax.inference.predict.logit_files import saving_block
from t2s_jax.inference.segmenter import Options, Segmenter

BLOCK = 2048
_MARGIN = 256
"""Around a block, in which the clean-up sees how far a region goes on."""


class Block(NamedTuple):
    image: np.ndarray
    mask: np.ndarray
    confidence: np.ndarray


class Scene:
    def __init__(
        self,
        path: Path,
        header: tiff.Header,
        segmenter: Segmenter,
        options: Options,
        as_rgb: Callable[[np.ndarray, object], np.ndarray],
    ) -> None:
        self._path = path
        self._header = header
        self._segmenter = segmenter
        self._as_rgb = as_rgb
        self.zoom = 1.0
        if options.zoom != "auto" or segmenter.finds_zooms:
            self.zoom = segmenter.zoom_by_windows(header.size, self._read, decoding.spacing_of(path), options)
        self._strips = segmenter.by_windows(header.size, self._read, self.zoom, options)

    def windows(self) -> list[list[Window]]:
        """The blocks' places, row by row."""
        height, width = self._header.size
        return [
            [Window(y, x, min(BLOCK, height - y), min(BLOCK, width - x)) for x in range(0, width, BLOCK)]
            for y in range(0, height, BLOCK)
        ]

    def block(self, window: Window, logits: Path | None) -> Block:
        """Its logits go into the .npy file `logits`, which is of the whole scene."""
        around = window.grown(_MARGIN * self._segmenter.clean_up.is_on, self._header.size)
        image, gaps = self._image_and_gaps(around)
        strips = self._strips(around)
        if logits is not None:
            strips = saving_block(strips, logits, around.top, around.left)
        mask, confidence = self._segmenter.classified(strips, gaps)
        inner = Window(window.top - around.top, window.left - around.left, *window.size).slices
        return Block(image[inner], mask[inner], confidence[inner])

    def _read(self, window: Window) -> np.ndarray:
        return self._image_and_gaps(window)[0]

    def _image_and_gaps(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        bands = self._segmenter.plan.bands
        pixels, gaps = decoding.window_and_gaps(self._path, self._header, *window.spans, bands)
        return self._as_rgb(pixels, self._path), gaps
