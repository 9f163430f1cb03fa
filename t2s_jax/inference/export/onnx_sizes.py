"""An `InputPlan` in ONNX's operators, around networks of fixed sizes. JAX cannot trace an unknown size."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from onnx import GraphProto, ModelProto, TensorProto, helper

from t2s_jax.constants import MEAN
from t2s_jax.formats.images.intensity import Scale, by_band
from t2s_jax.formats.sizes import Size
from t2s_jax.inference.export.onnx_builder import Builder
from t2s_jax.inference.export.onnx_graph import finished, graphs_in
from t2s_jax.inference.export.onnx_small import small_scores
from t2s_jax.inference.input_plan import SIZE_STEPS, SMALLEST_SIDE, InputPlan
from t2s_jax.inference.scores import LEAST_PROBABILITY
from t2s_jax.models.network import Variables


def for_any_size(
    networks: Mapping[Size, ModelProto], plan: InputPlan, metadata: Mapping[str, str]
) -> ModelProto:
    """Each network takes float32 [N, *its size, 3], as `for_any_batch` makes it."""
    node = Builder()
    first = next(iter(networks.values()))
    _around(node, plan, lambda images, size: _by_size(node, networks, images, size))
    class_count = first.graph.output[0].type.tensor_type.shape.dim[-1].dim_value
    graph = _whole_graph(node, plan, ["batch", "height", "width"], class_count)
    return finished(
        helper.make_model(graph, opset_imports=first.opset_import, ir_version=first.ir_version), metadata
    )


def small_model(
    variables: Variables, tenths: int, plan: InputPlan, sides: list[int | str], metadata: Mapping[str, str]
) -> ModelProto:
    """`sides` are the input's N, H and W: a number, or a name for any."""
    node = Builder()

    def scores(images: str, size: str = "") -> str:
        logits = small_scores(node, variables, images, tenths)
        return node("Softmax", logits, axis=-1) if plan.by_probability else logits

    _around(node, plan, scores)
    graph = _whole_graph(node, plan, sides, len(variables["params"]["decoder"]["classifier"]["bias"]))
    return finished(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), metadata
    )


def _around(node: Builder, plan: InputPlan, network: Callable[[str, str], str]) -> None:
    """From `image` to `logits`. `network` takes the padded images and their size."""
    count = node("Shape", "image", end=1)
    size = node("Shape", "image", start=1, end=3)
    fitted = _fitted_size(node, size, plan.size)
    images = node("Round", _resized(node, _levels(node, plan.scale), fitted))
    if plan.mirror:
        images = node("Concat", images, _mirrored(node, images), axis=0)
    padded = _padded_size(node, fitted, plan.size)
    mean = np.array(MEAN, np.float32)
    margins = node("Concat", [0] * 5, node("Sub", padded, fitted), [0], axis=0)
    images = node("Add", node("Pad", node("Sub", images, mean), margins), mean)
    scores = node("Slice", network(images, padded), [0, 0], fitted, [1, 2])
    if plan.mirror:
        plain = node("Slice", scores, [0], count)
        mirrored = node("Slice", scores, count, node("Add", count, count))
        scores = node("Mul", node("Add", plain, _mirrored(node, mirrored)), np.float32(0.5))
    scores = _resized(node, scores, size)
    if plan.by_probability:
        node("Log", node("Max", scores, np.float32(LEAST_PROBABILITY)))
    node.nodes[-1].output[0] = "logits"


def _whole_graph(node: Builder, plan: InputPlan, sides: Sequence[int | str], class_count: int) -> GraphProto:
    image = helper.make_tensor_value_info(
        "image", TensorProto.UINT8 if isinstance(plan.scale, str) else TensorProto.FLOAT, [*sides, 3]
    )
    logits = helper.make_tensor_value_info("logits", TensorProto.FLOAT, [*sides, class_count])
    return helper.make_graph(node.nodes, "segmenter", [image], [logits], list(node.constants.values()))


def _levels(node: Builder, scale: Scale | str) -> str:
    if isinstance(scale, str):
        return node("Cast", "image", to=TensorProto.FLOAT)
    lowest, highest = by_band(scale)
    levels = node("Mul", node("Sub", "image", lowest), 255 / (highest - lowest))
    black = np.float32(0)
    white = np.float32(255)
    return node("Round", node("Where", node("Greater", levels, black), node("Min", levels, white), black))


def _fitted_size(node: Builder, size: str, limit: Size) -> str:
    sides = node("Cast", size, to=TensorProto.DOUBLE)
    factor = node("ReduceMin", node("Div", np.array(limit, float), sides))
    return node("Max", node("Cast", node("Add", node("Mul", sides, factor), 0.5), to=TensorProto.INT64), 1)


def _padded_size(node: Builder, fitted: str, limit: Size) -> str:
    steps = node("Div", node("Add", node("Mul", fitted, SIZE_STEPS), np.subtract(limit, 1)), limit)
    return node(
        "Max", node("Div", node("Add", node("Mul", steps, limit), SIZE_STEPS - 1), SIZE_STEPS), SMALLEST_SIDE
    )


def _resized(node: Builder, maps: str, size: str) -> str:
    planes = node("Transpose", maps, perm=[0, 3, 1, 2])  # runtimes resize the last two axes
    shape = node("Concat", node("Shape", planes, end=2), size, axis=0)
    return node("Transpose", node("Resize", planes, "", "", shape, mode="linear"), perm=[0, 2, 3, 1])


def _mirrored(node: Builder, maps: str) -> str:
    return node("Slice", maps, [-1], [np.iinfo(np.int64).min], [2], [-1])


def _by_size(node: Builder, networks: Mapping[Size, ModelProto], images: str, size: str) -> str:
    """A chain of branches, of which the one for `size` runs."""
    key = node("ReduceSum", node("Mul", size, [2**32, 1]))
    chain = None
    for (height, width), network in networks.items():
        branch = _as_branch(node, network.graph, images, f"{height}x{width}")
        if chain is not None:
            is_it = node("Equal", key, [height * 2**32 + width])
            choice = helper.make_node(
                "If", [is_it], [f"up_to_{branch.name}"], then_branch=branch, else_branch=chain
            )
            branch = _graph_of(choice)
        chain = branch
    assert chain is not None
    node.nodes.append(chain.node[0])
    return chain.node[0].output[0]


def _as_branch(node: Builder, graph: GraphProto, images: str, name: str) -> GraphProto:
    (scan,) = graph.node
    body = helper.get_node_attr_value(scan, "body")
    shared = {tensor.name: node.constant(tensor) for tensor in body.initializer}
    del body.initializer[:]
    for each in (each for part in graphs_in(body) for each in part.node):
        each.input[:] = [shared.get(given, given) for given in each.input]
    return _graph_of(helper.make_node("Scan", [images], [f"at_{name}"], body=body, num_scan_inputs=1))


def _graph_of(only: Any) -> GraphProto:
    output = helper.make_tensor_value_info(only.output[0], TensorProto.FLOAT, [None] * 4)
    return helper.make_graph([only], only.output[0], [], [output])
