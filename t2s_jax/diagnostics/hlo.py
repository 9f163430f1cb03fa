"""Reads the text of a compiled program."""

import re
from typing import NamedTuple

INSTRUCTION = re.compile(r"\s*(?:ROOT )?%?(\S+) = (.*?) ([\w-]+)\((.*)")
CALLED = re.compile(r"(?:calls|to_apply|body|true_computation|false_computation)=%?([\w.-]+)")
HOST_CALLBACK = re.compile(r'custom_call_target="[^"]*callback|is_host_transfer=true')


class Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    rest: str


Computations = dict[str, list[Instruction]]


def parsed(program: str) -> tuple[Computations, str]:
    """The computations by name, and the entry's name."""
    computations: Computations = {}
    name = entry = ""
    for line in program.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.-]+) .*\{$", line):
            name = header[2]
            entry = header[2] if header[1] else entry
            computations[name] = []
        elif name and (instruction := INSTRUCTION.match(line)):
            computations[name].append(Instruction(*instruction.groups()))
    return computations, entry


def called(instruction: Instruction) -> list[str]:
    """A conditional's branches, a loop's body, or what a call calls."""
    branches = re.search(r"branch_computations=\{(.*?)\}", instruction.rest)
    return re.findall(r"[\w.-]+", branches[1]) if branches else CALLED.findall(instruction.rest)


def known_trips(loop: Instruction) -> int | None:
    known = re.search(r"known_trip_count\W+n\W+(\d+)", loop.rest)
    return int(known[1]) if known else None


def trips(loop: Instruction, computations: Computations, otherwise: int | None = None) -> int:
    if (known := known_trips(loop)) is not None:
        return known
    # A TPU's compiler drops that note. Our loops count up from 0 to the one constant in their condition.
    condition = computations[re.findall(r"condition=%?([\w.-]+)", loop.rest)[0]]
    limits = [each.rest for each in condition if each.operation == "constant" and each.shape[:5] == "s32[]"]
    if len(limits) == 1:
        return int(limits[0].partition(")")[0])
    if otherwise is None:
        raise ValueError(f"Cannot tell how often this loop runs: {loop.rest[:200]}")
    return otherwise
