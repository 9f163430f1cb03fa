"""From the values of images with more than 8 bits to 0-255, by one scale for a data set."""

from collections.abc import Sequence

import numpy as np

Scale = tuple[float, float]
"""The stored values that become black and white."""

WHITES = (1, 255, 1023, 4095, 16383, 65535)
LEAST_FILL = 1 / 4
"""Values that span less than this share of a range would look flat in it."""
SAMPLED_VALUES = 2**16


def scale_of_type(dtype: np.dtype) -> Scale:
    return (0, 1) if dtype.kind == "f" else (0, 255) if dtype == np.uint8 else (0, 65535)


def to_bytes(pixels: np.ndarray, scale: Scale) -> np.ndarray:
    """8-bit pixels stay as they are. Values beyond the scale are clipped, and NaN is black."""
    if pixels.dtype == np.uint8:
        return pixels
    black, white = scale
    levels = np.subtract(
        pixels.clip(black, white) if pixels.dtype.kind == "f" else pixels, black, dtype=float
    )
    levels *= 255 / (white - black)
    return np.rint(np.nan_to_num(levels, copy=False).clip(0, 255, out=levels), out=levels).astype(np.uint8)


def sample_of(pixels: np.ndarray) -> np.ndarray:
    """Some of an image's values that hold data."""
    step = max(int((pixels.size / SAMPLED_VALUES) ** 0.5), 1)
    values = pixels[::step, ::step].astype(float).ravel()
    return _without_filler(values[np.isfinite(values)])


def measured_scale(samples: Sequence[np.ndarray]) -> Scale:
    """The range of the usual bit depth that the values fill or, if they fill none, their own."""
    values = np.concatenate(samples)
    if not values.size:
        return (0, 1)
    low, high = np.percentile(values, (0.1, 99.9))
    for white in WHITES:
        reaches = (0.7 if white > 255 else 0) * white <= high <= 1.02 * white
        if reaches and low >= -0.02 * white and high - low >= LEAST_FILL * white:
            return (0, white)
    return (float(low), float(high if high > low else low + max(abs(low), 1)))


def suits(scale: Scale, samples: Sequence[np.ndarray]) -> bool:
    """Whether the values are neither flat nor mostly clipped under `scale`."""
    values = np.concatenate(samples)
    if not values.size:
        return True
    low, high = np.percentile(values.clip(*scale), (0.1, 99.9))
    inside = np.mean((values >= scale[0]) & (values <= scale[1]))
    return bool(inside > 0.5 and high - low >= LEAST_FILL / 2 * (scale[1] - scale[0]))


def _without_filler(values: np.ndarray) -> np.ndarray:
    """An extreme that lies far from all other values, such as -9999, marks missing data."""
    if not values.size:
        return values
    inner = values[(values > values.min()) & (values < values.max())]
    if not inner.size or not (span := np.ptp(inner)):
        return values
    return values[(values >= inner.min() - 2 * span) & (values <= inner.max() + 2 * span)]
