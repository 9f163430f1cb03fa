"""The network of `models/small.py` in ONNX's plain operators, for any size and with no loop."""

from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from t2s_jax.constants import MEAN, STD
from t2s_jax.inference.export.onnx_builder import Builder
from t2s_jax.models.network import Variables
from t2s_jax.models.small import STRIDE
from t2s_jax.ops.norm import EPSILON

Layers = dict[str, Any]
"""By name, each layer's parameters and statistics together."""


def small_scores(node: Builder, variables: Variables, images: str, tenths: int) -> str:
    """The logits [N, H, W, C] of float32 `images` [N, H, W, 3]."""
    layers = unflatten_dict(flatten_dict(variables["params"]) | flatten_dict(variables["batch_stats"]))
    planes = node("Transpose", images, perm=[0, 3, 1, 2])
    size = _size_of(node, planes)
    cells = node("Div", node("Add", node("Mul", size, tenths), 5 * STRIDE), 10 * STRIDE)
    x = _resized(node, planes, 3, node("Mul", node("Max", cells, 1), STRIDE))
    x = node("Div", node("Sub", x, _by_channel(MEAN)), _by_channel(STD))
    maps = _encoded(node, layers["encoder"], x)

    decoder = layers["decoder"]
    classes = len(decoder["classifier"]["bias"])
    x = maps[-1]
    coarse_logits = _resized(
        node, _conv(node, x, decoder["classifier3"]["kernel"]), classes, _size_of(node, maps[-2])
    )
    for i in reversed(range(len(maps) - 1)):
        factor, bias = _folded(decoder[f"sum_bn{i}"])
        coarse = _conv(node, x, decoder[f"coarse{i}"]["kernel"] * factor)
        fine = _conv(node, maps[i], decoder[f"fine{i}"]["kernel"] * factor, bias)
        x = node("Relu", node("Add", _resized(node, coarse, len(bias), _size_of(node, fine)), fine))
        x = node("Relu", _conv_and_norm(node, x, decoder[f"mix{i}"], decoder[f"mix_bn{i}"]))
        if i == len(maps) - 2:
            coarse_logits = node("Add", coarse_logits, _conv(node, x, decoder["classifier2"]["kernel"]))
    logits = _conv(node, x, decoder["classifier"]["kernel"], decoder["classifier"]["bias"])
    logits = node("Add", logits, _resized(node, coarse_logits, classes, _size_of(node, logits)))
    detail = node("DepthToSpace", _conv(node, x, decoder["classifier0"]["kernel"]), blocksize=2)
    logits = node("Add", _resized(node, logits, classes, _size_of(node, detail)), detail)
    return node("Transpose", _resized(node, logits, classes, size), perm=[0, 2, 3, 1])


def _encoded(node: Builder, encoder: Layers, x: str) -> list[str]:
    maps = [node("Relu", _conv_and_norm(node, x, encoder["conv1"], encoder["bn1"], stride=2))]
    x = node("MaxPool", maps[0], kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    for i in range(3):
        stage = encoder[f"stage{i + 1}"]
        x = _block(node, x, stage["first"], 2 if i else 1)
        x = _block(node, x, jax.tree.map(lambda stacked: stacked[0], stage["blocks"]), 1)
        maps.append(x)
    return maps


def _block(node: Builder, x: str, block: Layers, stride: int) -> str:
    y = node("Relu", _conv_and_norm(node, x, block["conv1"], block["bn1"], stride))
    y = _conv_and_norm(node, y, block["conv2"], block["bn2"])
    if "shortcut" in block:
        x = _conv_and_norm(node, x, block["shortcut"], block["shortcut_bn"], stride)
    return node("Relu", node("Add", x, y))


def _conv_and_norm(node: Builder, x: str, conv: Layers, norm: Layers, stride: int = 1) -> str:
    factor, bias = _folded(norm)
    return _conv(node, x, conv["kernel"] * factor, bias, stride)


def _folded(norm: Layers) -> tuple[np.ndarray, np.ndarray]:
    factor = norm["scale"] / np.sqrt(norm["var"] + EPSILON)
    return factor, norm["bias"] - norm["mean"] * factor


def _conv(node: Builder, x: str, kernel: np.ndarray, bias: np.ndarray | None = None, stride: int = 1) -> str:
    side = len(kernel)
    weights = np.transpose(kernel, (3, 2, 0, 1)).astype(np.float32)
    biases = np.zeros(len(weights), np.float32) if bias is None else np.asarray(bias, np.float32)
    return node(
        "Conv", x, weights, biases, kernel_shape=[side] * 2, strides=[stride] * 2, pads=[side // 2] * 4
    )


def _size_of(node: Builder, planes: str) -> str:
    return node("Shape", planes, start=2)


def _resized(node: Builder, planes: str, channels: int, size: str) -> str:
    shape = node("Concat", node("Shape", planes, end=1), [channels], size, axis=0)
    return node("Resize", planes, "", "", shape, mode="linear")


def _by_channel(values: tuple[float, ...]) -> np.ndarray:
    return np.array(values, np.float32).reshape(1, 3, 1, 1)
