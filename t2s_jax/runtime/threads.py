"""Work on all cores."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from threading import Event
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def parallel_map(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    workers: int | None = None,
    ahead: int = 0,
    abandoned: Event | None = None,
) -> Generator[Result, None, None]:
    """`map` on threads, in order. It runs `ahead` items ahead, or two a worker, so memory stays bounded.

    `abandoned` is set once no more results are wanted. A long `function` looks at it, since it is waited for.
    """
    workers = workers or min(core_count(), 32)
    pool = ThreadPoolExecutor(workers)
    pending = deque[Future[Result]]()
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) > (ahead or 2 * workers):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        if abandoned is not None:
            abandoned.set()
        pool.shutdown(cancel_futures=True)
