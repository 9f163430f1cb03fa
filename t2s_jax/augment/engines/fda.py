"""Fourier domain adaptation (Yang and Soatto 2020), with T2S-DA's rectangular window."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from t2s_jax.augment.engines.engine import Engine, EngineInputs


def fda(source: Array | np.ndarray, target: Array | np.ndarray, beta: float = 0.01) -> Array:
    """Gives `source` the amplitudes of `target` at frequencies |u| <= βH, |v| <= βW.

    Args:
        source: images [..., H, W, 3] in 0-255, whose phases stay.
        target: images of the same height and width.
        beta: β, from 0 to 0.5.

    Returns:
        float32 [..., H, W, 3], not clipped.

    Example:
        >>> bright, dark = jnp.full((2, 64, 64, 3), 200), jnp.full((2, 64, 64, 3), 50)
        >>> round(float(t2s_jax.fda(bright, dark).clip(0, 255).mean()))
        50
    """
    if source.shape[-3:] != target.shape[-3:]:
        raise ValueError(f"FDA needs images of one size, not {source.shape} and {target.shape}.")
    height, width = source.shape[-3:-1]
    # The margin keeps a product such as 0.29 * 100 from rounding down to 28.
    rows, columns = (math.floor(beta * side + 1e-9) for side in (height, width))
    in_window = np.minimum(np.arange(height), height - np.arange(height)) <= rows

    def low_columns(images: Array | np.ndarray) -> Array:
        """[..., 3, H, columns + 1]: only the window's columns need their second transform."""
        planes = jnp.moveaxis(jnp.asarray(images, jnp.float32), -1, -3)
        return jnp.fft.fft(jnp.fft.rfft(planes)[..., : columns + 1], axis=-2)

    spectrum = low_columns(source)
    swapped = jnp.abs(low_columns(target)) * jnp.exp(1j * jnp.angle(spectrum))
    change = jnp.where(in_window[:, None], swapped - spectrum, 0)
    return jnp.asarray(source) + jnp.moveaxis(jnp.fft.irfft(jnp.fft.ifft(change, axis=-2), width), -3, -1)


def _translate(key: Array, inputs: EngineInputs) -> Array:
    style = inputs.style
    beta = inputs.settings.fda_beta
    if style is None:
        style = jax.random.uniform(key, inputs.images.shape, maxval=255)
    # XLA would gather the batch for a Fourier transform.
    result, _ = inputs.schedule.run(
        lambda _, pair: (fda(pair[0], pair[1], beta), ()), (), (inputs.images, style)
    )
    return result


FDA = Engine(_translate, on_canvas=True, reads_style=True)
