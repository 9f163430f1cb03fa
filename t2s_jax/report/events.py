"""TensorBoard's events. They are written at once: SummaryWriter's thread dies, and blocks, on a full disk."""

import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog

from t2s_jax.report.tags import plain_tag
from t2s_jax.runtime.files import writing


class Events:
    def __init__(self, folder: Path, step: int) -> None:
        """TensorBoard forgets what earlier files hold of the steps after `step`."""
        self._folder = folder
        with writing(folder):
            folder.mkdir(exist_ok=True)
            self._file = EventsWriter(str(folder / "events"), f".{time.time_ns()}")
        self._write(step + 1, session_log=SessionLog(status=SessionLog.START))

    def add_numbers(self, step: int, numbers: Mapping[str, float | None]) -> None:
        for name, value in numbers.items():
            if value is not None:
                self._write(step, summary=summary.scalar(plain_tag(name), value))

    def add_picture(self, step: int, name: str, picture: np.ndarray) -> None:
        self._write(step, summary=summary.image(name, picture, dataformats="HWC"))

    def close(self) -> None:
        with suppress(OSError):  # the write that failed has said so
            self._file.close()

    def _write(self, step: int, **content: Any) -> None:
        with writing(self._folder):
            self._file.write_event(Event(wall_time=time.time(), step=step, **content))
            self._file.flush()
