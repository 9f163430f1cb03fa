"""Counts the exchanges between devices in a compiled program's text, with each trip of each loop."""

import math
import re
from collections.abc import Iterator
from functools import cache

from t2s_jax.diagnostics import hlo

COLLECTIVE = re.compile(
    r"(all-(reduce|gather|to-all)|reduce-scatter|collective-(permute|broadcast))(-start)?"
)
ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")


def count_collectives(program: str) -> dict[str, int]:
    """How many run in a step, and the bytes of their results on one device.

    Of a conditional's branches, the one with the most bytes counts.
    """
    computations, entry = hlo.parsed(program)

    @cache
    def cost(name: str) -> tuple[int, int]:
        costs = [(0, 0), *(each for line in computations[name] for each in of_instruction(line))]
        return sum(size for size, _ in costs), sum(count for _, count in costs)

    def of_instruction(instruction: hlo.Instruction) -> Iterator[tuple[int, int]]:
        operation = instruction.operation
        called = hlo.called(instruction)
        if COLLECTIVE.fullmatch(operation):
            yield _result_bytes(instruction.shape, operation), 1
        elif operation == "conditional":
            yield max(map(cost, called))
        elif operation == "while":
            size, count = cost(called[0])
            trips = hlo.trips(instruction, computations) if count else 0
            yield trips * size, trips * count
        elif operation not in ("async-update", "async-done"):
            yield from map(cost, called)

    size, count = cost(entry)
    return {"count": count, "bytes": size}


def _result_bytes(shape: str, operation: str) -> int:
    sizes = [
        int(bits or 8) * math.prod(map(int, filter(None, sides.split(",")))) // 8
        for bits, sides in ARRAY.findall(shape)
    ]
    if operation == "all-gather-start":  # its shape lists the operands, and then the results
        return sum(sizes[len(sizes) // 2 :])
    return sizes[1] if operation == "collective-permute-start" else sum(sizes)
