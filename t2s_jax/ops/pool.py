"""ResNet's max-pool."""

from functools import reduce

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from t2s_jax.ops import hardware
from t2s_jax.ops.taps import taps


def max_pool(x: Array) -> Array:
    """3x3 with stride 2 and padding 1, of values [B, H, W, C] that are not negative."""
    if hardware.current() == hardware.PORTABLE:  # jax2onnx writes a MaxPool that onnxruntime refuses
        return reduce(jnp.maximum, taps(x, 3, 2, 1, 1))
    return nn.max_pool(x, (3, 3), (2, 2), ((1, 1), (1, 1)))
