"""Parts of images that are too large to be taken whole."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from t2s_jax.formats.sizes import Size

LARGEST_PART = (2048, 2048)
"""Of an image that is too large to be read whole."""
_KEPT_BYTES = 5 * 10**8


class Window(NamedTuple):
    top: int
    left: int
    height: int
    width: int

    @property
    def size(self) -> Size:
        return self.height, self.width

    @property
    def spans(self) -> tuple[range, range]:
        return range(self.top, self.top + self.height), range(self.left, self.left + self.width)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.top + self.height), slice(self.left, self.left + self.width)

    def grown(self, margin: int, size: Size) -> "Window":
        """Within an image of `size`."""
        top = max(self.top - margin, 0)
        left = max(self.left - margin, 0)
        bottom = min(self.top + self.height + margin, size[0])
        right = min(self.left + self.width + margin, size[1])
        return Window(top, left, bottom - top, right - left)


Read = Callable[[Window], np.ndarray]


def reader_of(image: np.ndarray) -> Read:
    return lambda window: image[window.slices]


def starts(length: int, tile: int, stride: int) -> list[int]:
    """The last tile is flush with the edge."""
    return [*range(0, length - tile, stride), max(length - tile, 0)]


def overlapping(tile: Size) -> Size:
    """The stride at which an image is segmented in tiles."""
    return tuple(max(side * 3 // 4, 1) for side in tile)


def windows_over(size: Size, tile: Size, stride: Size) -> list[Window]:
    corners = product(*map(starts, size, tile, stride))
    return [Window(top, left, *map(min, size, tile)) for top, left in corners]


class LastDecoded:
    """Keeps the last few images that had to be decoded whole, so that their next windows need not be."""

    def __init__(self) -> None:
        self._kept: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, decode: Callable[[], Any]) -> Any:
        with self._lock:  # one at a time, since each may take hundreds of megabytes
            if key not in self._kept:
                self._kept[key] = decode()
            self._kept.move_to_end(key)
            while len(self._kept) > 1 and self._bytes() > _KEPT_BYTES:
                self._kept.popitem(last=False)
            return self._kept[key]

    def _bytes(self) -> int:
        return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(list(self._kept.values())))
