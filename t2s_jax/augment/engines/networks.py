"""What the two style-transfer networks share. Their weights keep PyTorch's names."""

from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from t2s_jax.ops.conv import conv
from t2s_jax.weights.convert import require_match
from t2s_jax.weights.files import Tensors, read_tensors

Weights = dict[str, Array]
Shapes = dict[str, tuple[int, ...]]


def layer_shapes(name: object, outputs: int, *inputs: int) -> Shapes:
    return {f"{name}.weight": (outputs, *inputs), f"{name}.bias": (outputs,)}


def as_structs(shapes: Shapes) -> dict[str, jax.ShapeDtypeStruct]:
    return {name: jax.ShapeDtypeStruct(shape, jnp.float32) for name, shape in shapes.items()}


def read_layers(path: str, shapes: Shapes, wanted: Callable[[str], bool] = bool) -> Tensors:
    tensors = {k: v for k, v in read_tensors(Path(path).expanduser()).items() if wanted(k)}
    require_match({name: value.shape for name, value in tensors.items()}, shapes, path)
    return {name: value.astype(np.float32) for name, value in tensors.items()}


def reflected_conv(weights: Weights, name: object, x: Array, stride: int = 1) -> Array:
    kernel = jnp.transpose(weights[f"{name}.weight"], (2, 3, 1, 0))
    pad = kernel.shape[0] // 2
    x = jnp.pad(x, ((0, 0), (pad, pad), (pad, pad), (0, 0)), mode="reflect")
    return conv(x, kernel, stride) + weights[f"{name}.bias"]


def doubled(x: Array) -> Array:
    return x.repeat(2, 1).repeat(2, 2)
