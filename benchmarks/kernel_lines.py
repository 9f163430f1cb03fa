"""The line of our code behind each kernel of a compiled program."""

import re
from typing import Any

_INSTRUCTION = re.compile(r'(?m)^ *(?:ROOT )?%?([\w.-]+) = .*op_name="([^"]*)".* stack_frame_id=(\d+)')


def lines_of(program: str) -> dict[str, str]:
    """By `kernel_key`: the innermost line in the package. A fusion has that of its last operation."""
    files = dict(_table(program, "FileNames", r'(\d+) "(.*)"'))
    places = {
        number: (files[file], line)
        for number, file, line in _table(
            program, "FileLocations", r"(\d+) \{file_name_id=(\d+) .*? line=(\d+)"
        )
    }
    frames = {
        int(number): (places[place], int(parent))
        for number, place, parent in _table(program, "StackFrames", r"(\d+) \{\w+=(\d+) \w+=(\d+)")
    }
    no_parent = frames[1][1]  # some releases of XLA print parents one too high

    def line_of(frame: int) -> str:
        while frame > 0:
            (file, line), parent = frames[frame]
            if "t2s_jax/" in file:
                return f"{file.rpartition('t2s_jax/')[2]}:{line}"
            frame = parent - no_parent
        return "outside the package"

    return {
        kernel_key(name): line_of(int(frame)) + ", backward" * ("transpose(" in operation)
        for name, operation, frame in _INSTRUCTION.findall(program)
    }


def kernel_key(name: str) -> str:
    """A GPU's kernel is named as its instruction, but for the punctuation."""
    return re.sub(r"\W", "_", name)


def _table(program: str, title: str, row: str) -> list[Any]:
    return re.findall(row, program.partition(f"\n{title}\n")[2].partition("\n\n")[0])
