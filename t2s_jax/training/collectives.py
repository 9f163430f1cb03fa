"""Counts the exchanges between devices in a compiled program's text, with each trip of each loop."""

import math
import re
from collections.abc import Iterator
from functools import cache

COLLECTIVE = re.compile(
    r"(all-(reduce|gather|to-all)|reduce-scatter|collective-(permute|broadcast))(-start)?"
)
INSTRUCTION = re.compile(r"\s*(?:ROOT )?%?(\S+) = (.*?) ([\w-]+)\((.*)")
ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]")
CALLED = re.compile(r"(?:calls|to_apply|body|true_computation|false_computation)=%?([\w.-]+)")

Computations = dict[str, list[tuple[str, ...]]]
"""Each one's instructions: name, shape, operation and the rest."""


def count_collectives(program: str) -> dict[str, int]:
    """How many run in a step, and the bytes of their results on one device.

    Of a conditional's branches, the one with the most bytes counts.
    """
    computations, entry = _parsed(program)

    @cache
    def cost(name: str) -> tuple[int, int]:
        costs = [(0, 0), *(each for line in computations[name] for each in of_instruction(*line))]
        return sum(size for size, _ in costs), sum(count for _, count in costs)

    def of_instruction(_: str, shape: str, operation: str, rest: str) -> Iterator[tuple[int, int]]:
        called = CALLED.findall(rest)
        if COLLECTIVE.fullmatch(operation):
            yield _result_bytes(shape, operation), 1
        elif operation == "conditional":
            branches = re.search(r"branch_computations=\{(.*?)\}", rest)
            yield max(map(cost, re.findall(r"[\w.-]+", branches[1]) if branches else called))
        elif operation == "while":
            size, count = cost(called[0])
            trips = _trips(rest, computations) if count else 0
            yield trips * size, trips * count
        elif operation not in ("async-update", "async-done"):
            yield from map(cost, called)

    size, count = cost(entry)
    return {"count": count, "bytes": size}


def _parsed(program: str) -> tuple[Computations, str]:
    computations: Computations = {}
    name = entry = ""
    for line in program.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.-]+) .*\{$", line):
            name, entry = header[2], header[2] if header[1] else entry
            computations[name] = []
        elif name and (instruction := INSTRUCTION.match(line)):
            computations[name].append(instruction.groups())
    return computations, entry


def _result_bytes(shape: str, operation: str) -> int:
    sizes = [
        int(bits or 8) * math.prod(map(int, filter(None, sides.split(",")))) // 8
        for bits, sides in ARRAY.findall(shape)
    ]
    if operation == "all-gather-start":  # its shape lists the operands, and then the results
        return sum(sizes[len(sizes) // 2 :])
    return sizes[1] if operation == "collective-permute-start" else sum(sizes)


def _trips(loop: str, computations: Computations) -> int:
    if known := re.search(r"known_trip_count\W+n\W+(\d+)", loop):
        return int(known[1])
    # A TPU's compiler drops that note. Our loops count up from 0 to the one constant in their condition.
    condition = computations[re.findall(r"condition=%?([\w.-]+)", loop)[0]]
    limits = [
        rest for _, shape, operation, rest in condition if operation == "constant" and shape[:5] == "s32[]"
    ]
    if len(limits) != 1:
        raise ValueError(f"Cannot tell how often this loop runs: {loop[:200]}")
    return int(limits[0].partition(")")[0])
