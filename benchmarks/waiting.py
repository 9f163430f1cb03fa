"""The seconds that a command spends on tracing and compiling, by program, with an empty cache.

python -m benchmarks.waiting --config demo --workdir runs/waiting
"""

import os
import runpy
import sys
import tempfile
from collections import defaultdict
from typing import Any

import jax

LONGEST = 8


def main() -> None:
    spans: list[tuple[float, float, str]] = []

    def note(event: str, start_time: float, end_time: float, **about: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            stage = "compiling" if "backend" in event else "tracing"
            spans.append(
                (start_time, end_time, f"{stage} {about['fun_name'].removeprefix('jit(').rstrip(')')}")
            )

    jax.monitoring.register_event_time_span_listener(note)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["T2S_CACHE_DIR"] = cache
        try:
            runpy.run_path("launch.py", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise
    seconds: dict[str, float] = defaultdict(float)
    reached = 0.0
    for start, end, name in sorted(spans):  # one that lies within another is not counted again
        seconds[name] += max(end - max(start, reached), 0)
        reached = max(reached, end)
    longest = sorted(seconds.items(), key=lambda item: -item[1])[:LONGEST]
    for name, each in [*longest, ("in all", sum(seconds.values()))]:
        print(f"{each:6.1f} s  {name}", file=sys.stderr)


if __name__ == "__main__":
    main()
