"""Three recipes of random colour change. Each takes and gives a batch [B, H, W, 3]."""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

Change = Callable[[Array], Array]


def grey(images: Array) -> Array:
    return (images * jnp.array([0.299, 0.587, 0.114])).sum(-1, keepdims=True)


def scale_saturation(images: Array, factor: Array | float) -> Array:
    """Scales HSV's S, up to 1, and keeps H and V."""
    value, chroma = _value_and_chroma(images)
    return value - (value - images) * jnp.minimum(factor, value / jnp.maximum(chroma, 1e-6))


def turn_hue(images: Array, turns: Array | float) -> Array:
    red, green, blue = jnp.split(images, 3, axis=-1)
    value, chroma = _value_and_chroma(images)
    divisor = jnp.maximum(chroma, 1e-6)
    sixths = jnp.where(
        value == red,
        (green - blue) / divisor,
        jnp.where(value == green, 2 + (blue - red) / divisor, 4 + (red - green) / divisor),
    )
    k = (jnp.array([5.0, 3.0, 1.0]) + sixths + 6 * turns) % 6
    return value - chroma * jnp.clip(jnp.minimum(k, 4 - k), 0, 1)


def jitter(key: Array, images: Array, strength: float) -> Array:
    """DACS's: add, multiply, saturate and turn the hue."""
    amount_key, order_key = jax.random.split(key)
    add, multiply, saturate, turn = strength * _amounts(amount_key, images)
    changes: list[Change] = [
        lambda x: x + 255 * add,
        lambda x: x * (1 + multiply),
        lambda x: scale_saturation(x, 1 + saturate),
        lambda x: turn_hue(x, turn),
    ]
    return _in_random_order(order_key, images, changes)


def simclr_jitter(key: Array, images: Array) -> Array:
    """SimCLR's: brightness, contrast and saturation 0.8, hue 0.2, and grey one time in five."""
    amount_key, order_key, grey_key = jax.random.split(key, 3)
    brightness, contrast, saturation, turn = _amounts(amount_key, images)
    changes: list[Change] = [
        lambda x: x * (1 + 0.8 * brightness),
        lambda x: x + 0.8 * contrast * (x - grey(x).mean((1, 2), keepdims=True)),
        lambda x: x + 0.8 * saturation * (x - grey(x)),
        lambda x: turn_hue(x, 0.2 * turn),
    ]
    images = _in_random_order(order_key, images, changes)
    return jnp.where(jax.random.bernoulli(grey_key, 0.2, turn.shape), grey(images), images)


def distort(key: Array, images: Array, strength: float = 1.0) -> Array:
    """For supervised training. Each part applies to half of the images."""
    amount_key, coin_key = jax.random.split(key)
    amounts = strength * _amounts(amount_key, images)
    brightness, contrast, saturation, turn = amounts * jax.random.bernoulli(coin_key, 0.5, amounts.shape)
    images = _clamp(_clamp(images + 32 * brightness) * (1 + 0.5 * contrast))
    return _clamp(turn_hue(scale_saturation(images, 1 + 0.5 * saturation), 0.1 * turn))


def _value_and_chroma(images: Array) -> tuple[Array, Array]:
    """Channel by channel, since a CPU is slow to reduce a short last axis."""
    channels = jnp.split(images, 3, axis=-1)
    value = reduce(jnp.maximum, channels)
    return value, value - reduce(jnp.minimum, channels)


def _amounts(key: Array, images: Array) -> Array:
    """Four numbers in [-1, 1) for each image."""
    return jax.random.uniform(key, (4, len(images), 1, 1, 1), minval=-1, maxval=1)


def _clamp(images: Array) -> Array:
    return jnp.clip(images, 0, 255)


def _in_random_order(key: Array, images: Array, changes: Sequence[Change]) -> Array:
    order = jax.random.permutation(key, len(changes))

    def take_turn(turn: Array, x: Array) -> Array:
        # All are computed and one is kept, since a GPU's host would wait to learn which branch to launch.
        return _clamp(lax.select_n(order[turn], *(change(x) for change in changes)))

    return lax.fori_loop(0, len(changes), take_turn, images)
