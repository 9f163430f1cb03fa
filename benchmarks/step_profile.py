"""Where a CPU's time goes in the T2S-DA step of `against_pytorch`, or in DINOv2's features."""

import argparse
import re
import tempfile
from collections import defaultdict
from pathlib import Path

import jax

from benchmarks import product
from benchmarks.timing import show

KINDS = {
    "products and sums": re.compile(r"ynn|dot"),
    "moving data": re.compile(r"copy|transpose|pad|concatenate|broadcast_in_dim|.*dynamic-update-slice"),
    "element by element": re.compile(""),
}
"""By the start of a kernel's name. The first that matches counts."""
CONTAINERS = ("while", "cond", "call")


def seconds_by_kind(trace: Path) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    for plane in jax.profiler.ProfileData.from_file(str(trace)).planes:
        for event in (event for line in plane.lines for event in line.events):
            if "hlo_op" in dict(event.stats) and not event.name.startswith(CONTAINERS):
                kind = next(kind for kind, pattern in KINDS.items() if pattern.match(event.name))
                seconds[kind] += event.duration_ns / 1e9
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["step", "features"])
    what = parser.parse_args().what
    run, _ = product.step({}) if what == "step" else product.features()
    run()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            run()
        show(f"{what}, seconds", seconds_by_kind(next(Path(folder).rglob("*.xplane.pb"))))


if __name__ == "__main__":
    main()
