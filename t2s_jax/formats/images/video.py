"""Reads and writes videos, a frame at a time."""

import os
import struct
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import cv2
import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats.images.decoding import require_small

VIDEO_SUFFIXES = frozenset({".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts"})
_USUAL_RATE = 25.0
_FURTHER_TRIES = 1000
_MATROSKA_SEGMENT = b"\x18\x53\x80\x67"

os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # what fails is reported in our own words


def is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES


class Video:
    def __init__(self, path: Path) -> None:
        self._path = path
        with _plainly_named(path) as name:
            self._capture = cv2.VideoCapture(name, cv2.CAP_FFMPEG)
        get = self._capture.get
        require_small(path, (int(get(cv2.CAP_PROP_FRAME_HEIGHT)), int(get(cv2.CAP_PROP_FRAME_WIDTH))))
        self.rate = get(cv2.CAP_PROP_FPS) if 0 < get(cv2.CAP_PROP_FPS) < 1000 else _USUAL_RATE
        self.count = max(int(get(cv2.CAP_PROP_FRAME_COUNT)), 1)
        """As its header says. A whole video that was trimmed, or whose rate varies, may have fewer."""

    def frames(self) -> Iterator[np.ndarray]:
        """Upright RGB. After the last frame that can be read, a damaged video raises `UserError`."""
        done = 0
        while (frame := self._capture.read()[1]) is not None:
            done += 1
            yield cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)
        goes_on = any(self._capture.grab() for _ in range(_FURTHER_TRIES))
        self._capture.release()
        if not done:
            raise UserError(
                f"Cannot read a frame of the video {self._path}. Convert it to MP4, or remove it."
            )
        if goes_on or self._is_cut_short(done):
            raise UserError(
                f"The video {self._path} is cut short or damaged: only its first {done} frames can be read. "
                "Copy it again, or save those as a new video."
            )

    def _is_cut_short(self, frames: int) -> bool:
        size = self._path.stat().st_size
        with self._path.open("rb") as file:
            declared = _declared_bytes(file, size)
            file.seek(max(size - 1024, 0))
            ends_in_zeros = not any(file.read())  # as a download that reserved its room does
        if declared is None or (ends_in_zeros and declared <= size):
            return frames < 0.98 * self.count - 1
        return declared > size


def _declared_bytes(file: BinaryIO, size: int) -> int | None:
    """The length that an MP4, AVI or Matroska file states. FFmpeg reads a shorter one in silence."""
    start = file.read(128)
    if start.startswith(b"\x1a\x45\xdf\xa3") and _MATROSKA_SEGMENT in start:
        place = start.index(_MATROSKA_SEGMENT) + 4
        width = 9 - start[place].bit_length()
        unknown = 2 ** (7 * width) - 1
        length = int.from_bytes(start[place : place + width]) & unknown
        return None if length == unknown else place + width + length
    is_avi = start.startswith(b"RIFF")
    if not is_avi and start[4:8] not in (b"ftyp", b"moov", b"mdat", b"wide", b"free"):
        return None
    end = 0
    while end + 16 <= size:
        file.seek(end)
        head = file.read(16)
        if not (head.startswith(b"RIFF") if is_avi else head[4:8].isalnum()):
            break  # cameras append data of their own
        length = 8 + struct.unpack_from("<I", head, 4)[0] if is_avi else int.from_bytes(head[:4])
        if not is_avi and length == 1:
            length = int.from_bytes(head[8:])
        if length <= 8 and head[4:8] not in (b"wide", b"free"):
            return None  # it was written as a stream
        end += max(length, 8)
    return end


@contextmanager
def video_writer(path: Path, rate: float) -> Iterator[Callable[[np.ndarray], None]]:
    """Gives a function that appends an RGB frame to an MP4 file."""
    writer = cv2.VideoWriter()

    def append(frame: np.ndarray) -> None:
        # The codec drops an odd row or column.
        frame = np.pad(frame, [(0, len(frame) % 2), (0, frame.shape[1] % 2), (0, 0)], "edge")
        codec = cv2.VideoWriter.fourcc(*"mp4v")
        if not (writer.isOpened() or writer.open(name, codec, rate, frame.shape[1::-1])):
            raise UserError(f"Cannot write a video of this size in {path.parent}, or the disk is full.")
        writer.write(cv2.cvtColor(frame, cv2.COLOR_RGB2BGR))

    with _plainly_named(path) as name:
        try:
            yield append
        finally:
            started = writer.isOpened()
            writer.release()
        if started and not cv2.VideoCapture(name, cv2.CAP_FFMPEG).grab():  # OpenCV reports no failed write
            raise OSError("the video is cut short")


@contextmanager
def _plainly_named(path: Path) -> Iterator[str]:
    """A link to the file. OpenCV crashes on a name that is not UTF-8."""
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, f"video{path.suffix}")
        link.symlink_to(path.absolute())
        yield str(link)
