"""Where the time goes: a CPU's in `against_pytorch`'s step or DINOv2's features, a GPU's by line."""

import argparse
import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from benchmarks import product
from benchmarks.against_pytorch import SMALL
from benchmarks.kernel_lines import kernel_key, lines_of
from benchmarks.timing import seconds_of, show
from t2s_jax.runtime import process

KINDS = {
    "products and sums": re.compile(r"ynn|dot"),
    "moving data": re.compile(r"copy|transpose|pad|concatenate|broadcast_in_dim|.*dynamic-update-slice"),
    "element by element": re.compile(""),
}
"""By the start of a kernel's name. The first that matches counts."""
CONTAINERS = ("while", "cond", "call")
LONGEST = 40


def kernels(trace: Path) -> Iterator[tuple[str, float]]:
    """Each one's name and seconds: from the GPU's own timeline, if there is one."""
    planes: list[Any] = list(jax.profiler.ProfileData.from_file(str(trace)).planes)
    on_gpu = [plane for plane in planes if plane.name.startswith("/device:GPU")]
    for line in (line for plane in on_gpu or planes for line in plane.lines):
        for event in line.events:
            instruction = dict(event.stats).get("hlo_op", "")
            if line.name.startswith("Stream") if on_gpu else instruction:
                # Within a CUDA graph every kernel has the graph's instruction.
                is_known = instruction and not instruction.startswith("command_buffer")
                yield instruction if is_known else event.name, event.duration_ns / 1e9


def seconds_by_kind(trace: Path) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    for name, duration in kernels(trace):
        if not name.startswith(CONTAINERS):
            seconds[next(kind for kind, pattern in KINDS.items() if pattern.match(name))] += duration
    return seconds


def print_by_line(trace: Path, program: str, wall_seconds: float) -> None:
    lines = lines_of(program)
    counts = Counter[str]()
    seconds = defaultdict[str, float](float)
    for name, duration in kernels(trace):
        if not name.startswith(CONTAINERS):
            line = lines.get(kernel_key(name), f"no line: {name.rstrip('0123456789._')[:100]}")
            counts[line] += 1
            seconds[line] += duration
    print(f"{counts.total()} kernels take {sum(seconds.values()):.4f} s of a step's {wall_seconds:.4f} s.")
    for line in sorted(seconds, key=lambda line: -seconds[line])[:LONGEST]:
        print(f"{1000 * seconds[line]:9.3f} ms {counts[line]:6} x  {line}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["step", "features", "gpu"])
    parser.add_argument("--small", action="store_true", help="MiT-B0 on crops of 128, to try this script")
    arguments = parser.parse_args()
    what = arguments.what
    changes = dict(SMALL) if arguments.small else {}
    if what == "gpu":
        process.configure()
        changes |= {"precision": "auto", "speed.cuda_graphs": "off"}  # a graph hides its libraries' calls
    run, _, compiled = product.features() if what == "features" else product.step(changes)
    for _ in range(5 if what == "gpu" else 1):
        wall_seconds = seconds_of(run)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            run()
        trace = next(Path(folder).rglob("*.xplane.pb"))
        if what == "gpu":
            print_by_line(trace, compiled.as_text(), wall_seconds)
        else:
            show(f"{what}, seconds", seconds_by_kind(trace))


if __name__ == "__main__":
    main()
