"""From the values of images with more than 8 bits to 0-255, by one scale for a data set."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from t2s_jax.errors import UserError

Scale = tuple[Any, Any]
"""The stored values that become black and white: two numbers, or two tuples with a number for each band."""

WHITES = (1, 255, 1023, 4095, 16383, 65535)
LEAST_FILL = 1 / 4
"""Values that span less than this share of a range would look flat in it."""
_FAINT_SHARE = 1 / 16
"""If a band spans less of the common scale, each gets its own."""
SAMPLED_VALUES = 2**16


def scale_of_type(dtype: np.dtype) -> Scale:
    return (0, 1) if dtype.kind == "f" else (0, 255) if dtype == np.uint8 else (0, 65535)


def to_bytes(pixels: np.ndarray, scale: Scale) -> np.ndarray:
    """8-bit pixels stay as they are. Values beyond the scale are clipped, and NaN is black."""
    if pixels.dtype == np.uint8:
        return pixels
    black, white = np.array(scale, float)
    if black.ndim and len(black) != pixels.shape[-1]:
        raise UserError(
            f"`scale` is for {len(black)} bands, but an image has {pixels.shape[-1]}. Set `bands` or `scale`."
        )
    levels = np.subtract(
        pixels.clip(black, white) if pixels.dtype.kind == "f" else pixels, black, dtype=float
    )
    levels *= 255 / (white - black)
    return np.rint(np.nan_to_num(levels, copy=False).clip(0, 255, out=levels), out=levels).astype(np.uint8)


def sample_of(pixels: np.ndarray) -> np.ndarray:
    """[N, bands]: some of an image's values. Those that hold no data are NaN."""
    step = max(int((pixels.size / SAMPLED_VALUES) ** 0.5), 1)
    values = pixels[::step, ::step].astype(float).reshape(-1, pixels.shape[-1])
    values[~np.isfinite(values)] = np.nan
    for band in values.T:
        band[~np.isin(band, _without_filler(band[~np.isnan(band)]))] = np.nan
    return values


def measured_scale(samples: Sequence[np.ndarray]) -> Scale:
    """One for all bands, unless that would leave some band flat, as a faint stain beside a bright one."""
    common = _scale_of(_values(samples))
    if not _has_faint_band(common, samples):
        return common
    black, white = zip(
        *(_scale_of(_values(samples, band)) for band in range(samples[0].shape[1])), strict=True
    )
    return black, white


def suits(scale: Scale, samples: Sequence[np.ndarray]) -> bool:
    """Whether the values are neither flat nor mostly clipped under `scale`."""
    if not np.ndim(scale[0]):
        return _suits(scale, _values(samples)) and not _has_faint_band(scale, samples)
    if any(each.shape[1] != len(scale[0]) for each in samples):
        return False
    bands = [(each, _values(samples, band)) for band, each in enumerate(zip(*scale, strict=True))]
    return all(_suits(each, values) for each, values in bands if _span(values))


def _values(samples: Sequence[np.ndarray], band: int | slice = slice(None)) -> np.ndarray:
    values = np.concatenate([each[:, band].ravel() for each in samples])
    return values[~np.isnan(values)]


def _span(values: np.ndarray) -> float:
    return float(np.ptp(np.percentile(values, (0.1, 99.9)))) if values.size else 0.0


def _has_faint_band(scale: Scale, samples: Sequence[np.ndarray]) -> bool:
    if len(counts := {each.shape[1] for each in samples}) > 1 or counts == {1}:
        return False
    spans = [_span(_values(samples, band)) for band in range(counts.pop())]
    return any(0 < span < _FAINT_SHARE * (scale[1] - scale[0]) for span in spans)


def _scale_of(values: np.ndarray) -> Scale:
    """The range of the usual bit depth that the values fill or, if they fill none, their own."""
    if not values.size:
        return (0, 1)
    low, high = np.percentile(values, (0.1, 99.9))
    for white in WHITES:
        reaches = (0.7 if white > 255 else 0) * white <= high <= 1.02 * white
        if reaches and low >= -0.02 * white and high - low >= LEAST_FILL * white:
            return (0, white)
    return (float(low), float(high if high > low else low + max(abs(low), 1)))


def _suits(scale: Scale, values: np.ndarray) -> bool:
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


def by_band(scale: Scale) -> np.ndarray:
    """float32 [2, 3]: black and white for red, green and blue. A band that is not there stays black."""
    ends = np.array([[0, 0, 0], [1, 1, 1]], np.float32)
    ends[:, : len(scale[0]) if np.ndim(scale[0]) else 3] = np.reshape(scale, (2, -1))
    return ends
