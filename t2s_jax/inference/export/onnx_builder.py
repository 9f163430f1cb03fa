"""Writes an ONNX graph a node at a time."""

import hashlib
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper


class Builder:
    """Calling it adds a node, and gives its output's name. An input that is no name becomes a constant."""

    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: dict[str, TensorProto] = {}

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        names = [
            x if isinstance(x, str) else self.constant(numpy_helper.from_array(np.asarray(x))) for x in inputs
        ]
        self.nodes.append(helper.make_node(operator, names, [f"around_{len(self.nodes)}"], **attributes))
        return self.nodes[-1].output[0]

    def constant(self, tensor: TensorProto) -> str:
        """Named by its content, so that the networks share their weights."""
        values = numpy_helper.to_array(tensor)
        digest = hashlib.sha256(ascii((values.dtype, values.shape)).encode() + values.tobytes())
        if (name := f"constant_{digest.hexdigest()[:16]}") not in self.constants:
            self.constants[name] = numpy_helper.from_array(values, name)
        return name
