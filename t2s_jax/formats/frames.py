"""Videos and pictures of many frames, a frame at a time."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np

from t2s_jax.errors import UserError
from t2s_jax.formats import tiff
from t2s_jax.formats.images import (
    chosen_bands,
    opened,
    orientation,
    pixels_and_gaps,
    pixels_of,
    require_small,
    upright,
)
from t2s_jax.progress import warn

VIDEO_SUFFIXES = frozenset({".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".mts"})
USUAL_RATE = 25.0

os.environ.setdefault("OPENCV_FFMPEG_LOGLEVEL", "-8")  # what fails is reported in our own words


def is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES


def picture_frames(path: Path, count: int, bands: Sequence[int] = ()) -> Iterator[np.ndarray]:
    """As `stored_pixels` gives them."""
    return (pixels for pixels, _ in frames_and_gaps(path, count, bands))


def frames_and_gaps(
    path: Path, count: int, bands: Sequence[int] = ()
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """As `pixels_and_gaps` gives them."""
    if tiff.header_of(path) is not None:
        yield from (pixels_and_gaps(path, bands, frame) for frame in range(count))
        return
    with opened(path) as image:  # an animation's frame builds on the one before
        for frame in range(count):
            image.seek(frame)
            pixels = chosen_bands(np.atleast_3d(pixels_of(path, image)), bands, path)
            yield upright(pixels, orientation(image)), None


class Video:
    def __init__(self, path: Path) -> None:
        self._path, self._capture = path, cv2.VideoCapture(str(path.absolute()), cv2.CAP_FFMPEG)
        get = self._capture.get
        require_small(path, (int(get(cv2.CAP_PROP_FRAME_HEIGHT)), int(get(cv2.CAP_PROP_FRAME_WIDTH))))
        self.rate = get(cv2.CAP_PROP_FPS) if 0 < get(cv2.CAP_PROP_FPS) < 1000 else USUAL_RATE
        self.count = max(int(get(cv2.CAP_PROP_FRAME_COUNT)), 1)
        """As its header says, which may be a little off."""

    def frames(self) -> Iterator[np.ndarray]:
        """Upright RGB."""
        done = 0
        while (frame := self._capture.read()[1]) is not None:
            done += 1
            yield cv2.cvtColor(frame, cv2.COLOR_BGR2RGB)
        self._capture.release()
        if not done:
            raise UserError(
                f"Cannot read a frame of the video {self._path}. Convert it to MP4, or remove it."
            )
        if done < 0.98 * self.count - 1:
            warn(f"{self._path} ends after {done} of its {self.count} frames. It may be cut short.")


@contextmanager
def video_writer(path: Path, rate: float) -> Iterator[Callable[[np.ndarray], None]]:
    """Gives a function that appends an RGB frame to an MP4 file."""
    writer = cv2.VideoWriter()

    def append(frame: np.ndarray) -> None:
        # The codec drops an odd row or column.
        frame = np.pad(frame, [(0, len(frame) % 2), (0, frame.shape[1] % 2), (0, 0)], "edge")
        codec = cv2.VideoWriter.fourcc(*"mp4v")
        if not (writer.isOpened() or writer.open(str(path), codec, rate, frame.shape[1::-1])):
            raise UserError(f"Cannot write a video of this size in {path.parent}, or the disk is full.")
        writer.write(cv2.cvtColor(frame, cv2.COLOR_RGB2BGR))

    try:
        yield append
    finally:
        started = writer.isOpened()
        writer.release()
    if started and not cv2.VideoCapture(str(path), cv2.CAP_FFMPEG).grab():  # OpenCV reports no failed write
        raise OSError("the video is cut short")
