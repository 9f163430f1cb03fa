"""Clocks, and a process of its own for each measurement, so that its peak memory is its own."""

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any, NamedTuple

Figures = dict[str, float]


class Job(NamedTuple):
    work: Callable[[], object]
    figures: Figures
    """What was learnt while preparing it."""
    compiled: Any = None


Side = tuple[Any, ...]
"""A function that prepares a `Job`, and its arguments."""

_jobs: list[Job] = []


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def alone(measure: Callable[..., Figures], *arguments: Any) -> Figures:
    with _new_process() as process:
        return process.submit(measure, *arguments).result() | process.submit(_peak_memory).result()


def alternating(repeats: int, *sides: Side) -> list[Figures]:
    """Each side's median, shortest and longest time, after one run to warm up.

    The sides take turns, so that a shared host's slow minutes fall on all of them.
    """
    with ExitStack() as stack:
        processes = [stack.enter_context(_new_process()) for _ in sides]
        prepared = [
            each.submit(_prepare, *side).result() for each, side in zip(processes, sides, strict=True)
        ]
        rounds = [[each.submit(_run).result() for each in processes] for _ in range(1 + repeats)]
        return [
            {"seconds": statistics.median(times), "shortest": min(times), "longest": max(times)}
            | figures
            | process.submit(_peak_memory).result()
            for process, figures, *times in zip(processes, prepared, *rounds[1:], strict=True)
        ]


def show(name: str, figures: Figures) -> Figures:
    print(f"{name}: " + ", ".join(f"{key} {value:.3g}" for key, value in figures.items()), flush=True)
    return figures


def _new_process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _prepare(prepare: Callable[..., Job], *arguments: Any) -> Figures:
    _jobs.append(prepare(*arguments))
    return _jobs[0].figures


def _run() -> float:
    return seconds_of(_jobs[0].work)


def _peak_memory() -> Figures:
    unit = 1 if sys.platform == "darwin" else 1024
    return {"peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}
