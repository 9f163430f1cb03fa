"""A 3x3 conv in a quarter of the products: Winograd's F(4x4, 3x3), after Lavin and Gray 2016.

For CPUs. An accelerator's libraries choose such forms themselves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from t2s_jax.arithmetic import ceil_div
from t2s_jax.ops import hardware

TILE, READ = 4, 6
"""A side of the pixels that are worked out together, and of those that they read."""
POINTS = (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)
"""With these the rounding error is a third of that with the usual 0, ±1 and ±2."""
TILES_A_STRIP = 256
FEWEST_CHANNELS = 256
FEWEST_PIXELS = 1024


def _transforms() -> list[np.ndarray]:
    """Toom-Cook's matrices for the input, the kernel and the output, each for both axes at once."""

    def powers(count: int) -> np.ndarray:
        return np.vstack([np.vander(POINTS, count, increasing=True), np.eye(count)[-1]])

    one_axis = (np.linalg.inv(powers(READ)).T, powers(3), powers(TILE).T)
    return [np.kron(each, each).astype(np.float32) for each in one_axis]


_INPUT, _KERNEL, _OUTPUT = _transforms()


def pays(x: Array, kernel: Array) -> bool:
    """Whether the products outweigh the transforms. In bfloat16 those would also round too much."""
    large = min(kernel.shape[2:]) >= FEWEST_CHANNELS and x.shape[1] * x.shape[2] >= FEWEST_PIXELS
    return large and not hardware.rounds_by_hand()


@jax.custom_vjp
def conv3x3(x: Array, kernel: Array) -> Array:
    """float32 [B, H, W, in] and [3, 3, in, out] to [B, H, W, out]."""
    return _by_strips(x, kernel)


def _by_strips(x: Array, kernel: Array) -> Array:
    """A strip of rows at a time, since the transformed input is over twice as large as the input."""
    batch, height, width, depth = x.shape
    rows = ceil_div(height, TILE)
    columns = ceil_div(width, TILE)
    strips = min(ceil_div(rows * columns, TILES_A_STRIP), rows)
    rows = ceil_div(rows, strips)
    x = jnp.pad(x, ((0, 0), (1, TILE * rows * strips - height + 1), (1, TILE * columns - width + 1), (0, 0)))
    weights = jnp.tensordot(_KERNEL, kernel.reshape(9, depth, -1), 1)

    def strip(number: Array) -> Array:
        corner = (number // strips, number % strips * rows * TILE, 0, 0)
        pixels = lax.dynamic_slice(x, corner, (1, TILE * rows + 2, *x.shape[2:]))[0]
        tiles = jnp.stack([pixels[i::TILE, j::TILE][:rows, :columns] for i, j in np.ndindex(READ, READ)])
        products = jnp.tensordot(_INPUT, tiles.reshape(READ**2, -1, depth), 1) @ weights
        results = jnp.tensordot(_OUTPUT, products, 1).reshape(TILE, TILE, rows, columns, -1)
        return results.transpose(2, 0, 3, 1, 4)

    result = lax.map(strip, jnp.arange(batch * strips))
    return result.reshape(batch, TILE * rows * strips, TILE * columns, -1)[:, :height, :width]


def _forward(x: Array, kernel: Array) -> tuple[Array, tuple[Array, Array]]:
    return _by_strips(x, kernel), (x, kernel)


def _backward(inputs: tuple[Array, Array], grad: Array) -> tuple[Array, Array]:
    """The input's gradient is a conv too, and its transformed tiles also serve the kernel's."""
    x, kernel = inputs
    x_grad, pull_back = jax.vjp(lambda k: _by_strips(grad, k[::-1, ::-1].swapaxes(2, 3)), kernel)
    return x_grad, pull_back(x)[0]


conv3x3.defvjp(_forward, _backward)
