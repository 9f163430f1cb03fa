"""Clocks, and a process of its own for each measurement, so that its peak memory is its own."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

Figures = dict[str, float]


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    """The shortest of `repeats` runs, after one to warm up."""
    work()
    return min(seconds_of(work) for _ in range(repeats))


def alone(measure: Callable[..., Figures], *arguments: Any) -> Figures:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, measure, *arguments).result()


def show(name: str, figures: Figures) -> Figures:
    print(f"{name}: " + ", ".join(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)
    return figures


def _with_peak_memory(measure: Callable[..., Figures], *arguments: Any) -> Figures:
    figures, unit = measure(*arguments), 1 if sys.platform == "darwin" else 1024
    return figures | {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}
