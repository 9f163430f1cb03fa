"""Tells whether labels were drawn before or after their images' EXIF rotation, where their sizes do not."""

from collections.abc import Iterable

import cv2
import numpy as np

from t2s_jax.formats.images.decoding import upright
from t2s_jax.formats.sizes import centred_resize, fitted_size

_REDUCED_SIZE = (256, 256)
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
            reduced = cv2.resize(image, size[::-1], interpolation=cv2.INTER_AREA).astype(np.float32)
            everywhere = np.arange(as_upright.size).reshape(size)
            border += sum(np.count_nonzero(np.diff(as_upright, axis=axis)) for axis in (0, 1))
            contrasts.append(
                [contrast_across_borders(reduced, x) for x in (as_upright, as_stored, everywhere)]
            )
    if not contrasts:
        return "upright"  # both give the same labels
    if_upright, if_stored, anywhere = np.exp(np.log(np.add(contrasts, 1)).mean(0))
    factor = _CLEARLY_BETTER + _BY_CHANCE / max(border, 1) ** 0.5
    if max(if_upright, if_stored) < factor * max(min(if_upright, if_stored), anywhere):
        return None
    return "upright" if if_upright > if_stored else "stored"


def contrast_across_borders(image: np.ndarray, label: np.ndarray, gap: int = 3) -> float:
    """The mean distance between the colours of pixels that are `gap` apart and of different classes."""
    pairs = ((np.s_[gap:], np.s_[:-gap]), (np.s_[:, gap:], np.s_[:, :-gap]))
    across = [np.linalg.norm(image[a] - image[b], axis=-1)[label[a] != label[b]] for a, b in pairs]
    return float(np.concatenate(across).sum() / max(sum(map(len, across)), 1))
