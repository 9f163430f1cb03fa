"""Progress as a bar on a terminal and as plain lines elsewhere."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

SECONDS_BETWEEN_LINES = 10


def say(message: str) -> None:
    """Prints to standard error without breaking a progress bar."""
    tqdm.write(message, file=sys.stderr)
    sys.stderr.flush()


def warn(message: str) -> None:
    say(f"warning: {message}")


class Progress:
    def __init__(self, title: str, total: int, done: int = 0, unit: str = "file") -> None:
        self._title = title
        self._total = total
        self._first = done
        self._done = done
        self._start = self._last_line = time.monotonic()
        self._bar = tqdm(
            desc=title, total=total, initial=done, unit=unit, leave=False, dynamic_ncols=True,
            disable=not sys.stderr.isatty(),
        )  # fmt: skip

    def advance(self) -> None:
        self._done += 1
        self._bar.update()

    def show(self, status: str = "", seconds_each: float | None = None) -> None:
        if not self._bar.disable:
            self._bar.set_postfix_str(status)
            return
        self._last_line = time.monotonic()
        if seconds_each is None:
            seconds_each = (self._last_line - self._start) / max(self._done - self._first, 1)
        left = tqdm.format_interval(seconds_each * (self._total - self._done))
        say(f"{self._title} {self._done}/{self._total}  {left} left  {status}".rstrip())

    def track(self, items: Iterable[Item]) -> Iterator[Item]:
        with self:
            for item in items:
                yield item
                self.advance()
                if time.monotonic() - self._last_line > SECONDS_BETWEEN_LINES:
                    self.show()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.close()
