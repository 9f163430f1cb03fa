"""Tells whether labels were drawn before or after their images' EXIF rotation, where their sizes do not."""

from collections.abc import Iterable

import cv2
import numpy as np

from t2s_jax.datasets.reading.borders import border_contrast
from t2s_jax.formats.images.decoding import upright
from t2s_jax.formats.sizes import centred_resize, fitted_size

_REDUCED_SIZE = (256, 256)
_GAP = 3
_CLEARLY_BETTER = 1.15
_BY_CHANCE = 3
"""Along borders of N pixels, noise alone changes the contrast by up to this over the root of N."""


def how_drawn(examples: Iterable[tuple[np.ndarray, np.ndarray, int]]) -> str | None:
    """`upright` or `stored`, by which puts the labels' borders on the images' edges. None if neither does.

    Each example is an upright image, its label as it is stored, and the image's EXIF orientation.
    """
    contrasts = []
    border = 0
    for image, label, turn in examples:
        size = min(fitted_size(image.shape, _REDUCED_SIZE), image.shape[:2])
        as_upright = centred_resize(label, size)
        as_stored = centred_resize(upright(label, turn), size)
        if (as_upright != as_stored).mean() > 1e-3:
            reduced = cv2.resize(image, size[::-1], interpolation=cv2.INTER_AREA)
            border += sum(int(np.count_nonzero(np.diff(as_upright, axis=axis))) for axis in (0, 1))
            if_upright, anywhere = border_contrast(reduced, as_upright, _GAP)
            contrasts.append([if_upright, border_contrast(reduced, as_stored, _GAP)[0], anywhere])
    if not contrasts:
        return "upright"  # both give the same labels
    if_upright, if_stored, anywhere = np.exp(np.log(np.add(contrasts, 1)).mean(0))
    factor = _CLEARLY_BETTER + _BY_CHANCE / max(border, 1) ** 0.5
    if max(if_upright, if_stored) < factor * max(min(if_upright, if_stored), anywhere):
        return None
    return "upright" if if_upright > if_stored else "stored"
