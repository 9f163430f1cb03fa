"""Finishes an ONNX model that was traced for one image. It needs the extra `onnx`."""

from collections.abc import Iterator, Mapping

import numpy as np
from onnx import GraphProto, ModelProto, helper, numpy_helper


def finished(model: ModelProto, metadata: Mapping[str, str]) -> ModelProto:
    _tidy(model.graph)
    helper.set_model_props(model, dict(metadata))
    return model


def for_any_batch(model: ModelProto) -> ModelProto:
    """Runs the graph on each image of a batch in turn, so its memory is that of one."""
    graph = model.graph
    ends = {}
    _tidy(graph)
    for end in (graph.input[0], graph.output[0]):
        kind = end.type.tensor_type
        ends[end.name] = kind.elem_type, [each.dim_value for each in kind.shape.dim[1:]]
    for node in (node for each in graphs_in(graph) for node in each.node):
        for names in (node.input, node.output):
            names[:] = [f"{name}_of_one" if name in ends else name for name in names]
    image, logits = (helper.make_tensor_value_info(f"one_{name}", *ends[name]) for name in ends)
    nodes = [
        helper.make_node("Unsqueeze", ["one_image", "batch_axis"], ["image_of_one"]),
        *graph.node,
        helper.make_node("Squeeze", ["logits_of_one", "batch_axis"], ["one_logits"]),
    ]
    constants = [*graph.initializer, numpy_helper.from_array(np.zeros(1, np.int64), "batch_axis")]
    body = helper.make_graph(nodes, "for_one_image", [image], [logits], constants)
    image, logits = (
        helper.make_tensor_value_info(n, kind, ["batch", *shape]) for n, (kind, shape) in ends.items()
    )
    scan = helper.make_node("Scan", ["image"], ["logits"], body=body, num_scan_inputs=1)
    whole = helper.make_graph([scan], "segmenter", [image], [logits])
    graph.CopyFrom(whole)
    return model


def graphs_in(graph: GraphProto) -> Iterator[GraphProto]:
    yield graph
    for attribute in (each for node in graph.node for each in node.attribute if each.HasField("g")):
        yield from graphs_in(attribute.g)


def _tidy(graph: GraphProto) -> None:
    """ONNX Runtime warns of each unused constant, and of each loose shape that it works out better itself."""
    used = {name for each in graphs_in(graph) for node in each.node for name in node.input}
    for each in graphs_in(graph):
        used |= {output.name for output in each.output}
        for index in reversed(
            [i for i, constant in enumerate(each.initializer) if constant.name not in used]
        ):
            del each.initializer[index]
        del each.value_info[:]
