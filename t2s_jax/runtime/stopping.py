"""Turns Ctrl-C and the signals of schedulers into a request to stop, so that the run can save first."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from t2s_jax.errors import Stopped

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
"""Slurm and other schedulers warn with the last two."""


@dataclass
class StopRequest:
    signal_number: int = 0
    interrupts: bool = False
    """While nothing is unsaved, a signal need not wait for the work in hand."""


@contextmanager
def catching_signals() -> Iterator[StopRequest]:
    """A second Ctrl-C ends the process at once."""
    request = StopRequest()
    if threading.current_thread() is not threading.main_thread():
        yield request
        return

    def note(number: int, frame: object) -> None:
        request.signal_number = number
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if request.interrupts:
            request.interrupts = False
            raise Stopped("Stopped, with nothing unsaved. The same command resumes.", number)

    previous = [signal.signal(number, note) for number in SIGNALS]
    try:
        yield request
    finally:
        for number, handler in zip(SIGNALS, previous, strict=True):
            signal.signal(number, handler)


@contextmanager
def stopping_at_once() -> Iterator[None]:
    """For work that keeps what it has done as it goes."""
    with catching_signals() as request:
        request.interrupts = True
        yield
