"""Counts what a GPU's host does for a compiled step: the kernels that it launches, and its waits."""

import re
from collections import Counter
from collections.abc import Callable

from t2s_jax.diagnostics import hlo

_NO_KERNEL = re.compile(
    r"parameter|constant|tuple|get-tuple-element|bitcast|after-all|add-dependency|opt-barrier|async-update"
    r"|.*-done"
)
_CONV_WINDOW = re.compile(r"window=\{size=([\dx]+).*dim_labels=")


def count_launches(program: str) -> dict[str, int]:
    """In one step, with each trip of each loop. Of a conditional's branches, the longest counts.

    The host waits wherever it must read a value to know what to launch: at a conditional, at each trip of
    a loop whose length the compiler does not know, and at a callback.
    """
    computations, entry = hlo.parsed(program)

    def cost(name: str) -> Counter[str]:
        return sum((_cost_of(each, cost, computations) for each in computations[name]), Counter())

    total = cost(entry)
    return {"kernels": total["kernels"], "host_waits": total["host_waits"]}


def largest_conv_window(program: str) -> int:
    """The longest side. A window as large as the image is a gradient that missed cuDNN's own kernel."""
    return max((int(side) for size in _CONV_WINDOW.findall(program) for side in size.split("x")), default=0)


def _cost_of(
    instruction: hlo.Instruction, cost: Callable[[str], Counter[str]], computations: hlo.Computations
) -> Counter[str]:
    operation = instruction.operation
    called = hlo.called(instruction)
    if operation == "conditional":
        longest = max(map(cost, called), key=lambda each: each["kernels"])
        return longest + Counter(host_waits=1)
    if operation == "while":
        known = hlo.known_trips(instruction)
        trips = known if known is not None else hlo.trips(instruction, computations, otherwise=1)
        trip = cost(called[0]) + Counter(host_waits=int(known is None))
        return Counter({name: trips * count for name, count in trip.items()})
    if operation in ("call", "async-start"):
        return cost(called[0])
    if _NO_KERNEL.fullmatch(operation):
        return Counter()
    return Counter(kernels=1, host_waits=len(hlo.HOST_CALLBACK.findall(instruction.rest)))
