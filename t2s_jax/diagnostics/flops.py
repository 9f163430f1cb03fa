"""Counts the arithmetic in a step's matrix products, convs and fused attention.

XLA's own estimate counts a loop's body once, and the encoder's blocks are loops.
"""

import math
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr


def product_flops(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    """Two for each multiply-add. Of a conditional's branches, the dearest counts."""
    return sum(map(_equation_flops, jaxpr.eqns))


def _equation_flops(equation: Any) -> int:
    name = equation.primitive.name
    settings = equation.params
    shapes = [variable.aval.shape for variable in equation.invars]
    if name == "dot_general":
        summed = math.prod(shapes[0][axis] for axis in settings["dimension_numbers"][0][0])
        return 2 * equation.outvars[0].aval.size * summed
    if name == "conv_general_dilated":
        taps = math.prod(shapes[1]) // shapes[1][settings["dimension_numbers"].rhs_spec[0]]
        return 2 * equation.outvars[0].aval.size * taps // math.prod(settings["lhs_dilation"])
    if name.startswith("dot_product_attention"):
        return (8 if "bwd" in name else 4) * math.prod(shapes[0]) * shapes[1][1]
    if name == "cond":
        return max(map(product_flops, settings["branches"]))
    inner = [value for value in settings.values() if isinstance(value, Jaxpr | ClosedJaxpr)]
    return settings.get("length", 1) * sum(map(product_flops, inner)) if inner else 0
