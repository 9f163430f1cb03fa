"""Pictures of many frames, a frame at a time."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from t2s_jax.formats.images import tiff
from t2s_jax.formats.images.decoding import (
    chosen_bands,
    opened,
    orientation,
    pixels_and_gaps,
    pixels_of,
    upright,
)
from t2s_jax.formats.images.scans import is_scan


def frames_and_gaps(
    path: Path, count: int, bands: Sequence[int] = ()
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """As `pixels_and_gaps` gives them."""
    if is_scan(path) or tiff.header_of(path) is not None:
        yield from (pixels_and_gaps(path, bands, frame) for frame in range(count))
        return
    with opened(path) as image:  # an animation's frame builds on the one before
        for frame in range(count):
            image.seek(frame)
            pixels = chosen_bands(np.atleast_3d(pixels_of(path, image)), bands, path)
            yield upright(pixels, orientation(image)), None
