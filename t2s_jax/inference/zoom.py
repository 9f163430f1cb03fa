"""Finds an image's zoom: the model's pixels for each pixel of the file.

A larger image may show more ground, or the same scene in more pixels. So a model remembers its target.
"""

import base64
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cv2
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.joined import first_part
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.errors import UserError
from t2s_jax.formats.images.decoding import size_and_turn
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.formats.images.windows import Read, Window, reader_of
from t2s_jax.formats.sizes import Size, resize_image

_CROP = 224
_REMEMBERED_CROPS = 6
_COMPARED_CROPS = (5, 12)
"""A larger image gets more. Too few cover little of the target at its true zoom, and favour wider views."""
_TRIED_PLACES = 3
"""For each crop. The most varied is taken, since an empty one looks alike at any zoom."""
_MEASURED_IMAGES = 48
_SAME_SIZE = 1.25
"""Sides within this factor count as the same."""
_AGAINST_BETWEEN = 0.07
"""Most images differ in only one of the two ways, and the wider view of a zoom between gains by chance."""
_FARTHEST = (1 / 16, 4)
"""The zooms that are tried lie within these multiples of the target's."""

Encode = Callable[[np.ndarray], np.ndarray]
"""From a crop to its cells' features [N, D]."""


class TargetMemory(NamedTuple):
    """What a model keeps of the images that it was made for. A checkpoint holds it as JSON."""

    sizes: Sequence[Size]
    """Of some of them, as they are stored."""
    tile: Size
    """Empty if each was resized whole."""
    metres: Sequence[float]
    """The sides of their pixels, where the files state them."""
    crops: Sequence[str]
    """As the model saw them: JPEG, in base 64."""

    def zoom(self, size: Size) -> float:
        """The usual one, for a model of this input `size`."""
        return float(
            np.median([fitting_zoom(each, size) for each in ([self.tile] if self.tile else self.sizes)])
        )


def fitting_zoom(image: Size, size: Size) -> float:
    return min(size[0] / image[0], size[1] / image[1])


def remembered_role(config: ConfigDict) -> str | None:
    """None for the published data sets, whose images are always resized to fit, as their protocol says."""
    role = "source" if config.target.name == "none" else "target"
    return role if config[role].name == "folder" and config.val.name in ("folder", "none") else None


def memory_of(dataset: Dataset, tile: Size, zoom: float = 0) -> TargetMemory | None:
    """Without a `zoom`, each image is seen as it fits the data set's size."""
    size = dataset.size
    dataset = first_part(dataset)
    if not isinstance(dataset, FileDataset):
        return None
    sizes = []
    metres = []
    crops = []
    for index in thinned(range(len(dataset)), _MEASURED_IMAGES):
        with suppress(UserError):  # it is reported where it is needed
            sizes.append(size_and_turn(dataset.images.paths[index], dataset.images.frames[index])[0])
            metres += [spacing.metres] if (spacing := dataset.spacing(index)) else []
    for index in thinned(range(len(dataset)), _REMEMBERED_CROPS):
        with suppress(UserError):
            image = dataset.images.read(index)
            (crop,) = _crops(image.shape[:2], reader_of(image), zoom or fitting_zoom(image.shape, size), 1)
            crops.append(base64.b64encode(cv2.imencode(".jpg", crop)[1].data).decode())
    return TargetMemory(sizes, tile, metres, crops) if sizes and crops else None


class ZoomFinder:
    def __init__(self, memory: TargetMemory, encode: Encode) -> None:
        self._memory = memory
        self._encode = encode
        self._cells: np.ndarray | None = None

    def zoom(self, model_size: Size, size: Size, read: Read, spacing: Spacing | None) -> float:
        """Of an image of `size`, whose windows `read` gives."""
        memory = self._memory
        usual = memory.zoom(model_size)
        side = math.sqrt(size[0] * size[1])
        sides = np.sqrt(np.prod(memory.sizes, 1))
        is_known_size = _is_among(side, sides)
        as_made = usual if memory.tile else fitting_zoom(size, model_size)
        if spacing and memory.metres:
            is_known = is_known_size and _is_among(spacing.metres, memory.metres, 1.05)
            return as_made if is_known else usual * spacing.metres / float(np.median(memory.metres))
        if is_known_size or (fitting_zoom(size, model_size) == 1 and not memory.tile):
            return as_made
        same_scene = usual * float(np.median(sides)) / side if memory.tile else as_made
        return self.likeliest(usual, same_scene, size, read)

    def likeliest(self, usual: float, same_scene: float, size: Size, read: Read) -> float:
        """Of the zooms from that of an image that shows more ground, to that of one with more pixels."""
        same_scene = float(np.clip(same_scene, *np.multiply(usual, _FARTHEST)))
        octaves = max(round(abs(math.log2(usual / same_scene))), 1)
        zooms = np.geomspace(same_scene, usual, octaves + 1).tolist()
        count = int(np.clip(round(2 * usual / same_scene), *_COMPARED_CROPS))
        likeness = np.array([self._likeness(_crops(size, read, zoom, count)) for zoom in zooms])
        likeness[1:-1] -= _AGAINST_BETWEEN
        return float(zooms[likeness.argmax()])

    def _likeness(self, crops: list[np.ndarray]) -> float:
        """The mean cosine from each cell to its nearest on the other side. One way prefers blank crops."""
        if self._cells is None:
            decoded = (
                cv2.imdecode(np.frombuffer(base64.b64decode(x), "u1"), cv2.IMREAD_COLOR)
                for x in self._memory.crops
            )
            self._cells = np.concatenate(
                [self._encode(np.asarray(each)) for each in decoded], dtype=np.float32
            )
        centre = self._cells.mean(0)
        remembered, seen = (
            _unit(x - centre) for x in (self._cells, np.concatenate(list(map(self._encode, crops))))
        )
        cosines = remembered @ seen.T
        return float(cosines.max(0).mean() + cosines.max(1).mean())


def _is_among(value: float, known: Any, factor: float = _SAME_SIZE) -> bool:
    return min(known) / factor <= value <= max(known) * factor


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-6)


def _crops(size: Size, read: Read, zoom: float, count: int) -> list[np.ndarray]:
    """Squares of the zoomed image. One that is too small is continued by its mirror image."""
    height, width = (min(max(round(_CROP / zoom), 1), side) for side in size)
    corners = np.random.default_rng(0).integers(
        (size[0] - height + 1, size[1] - width + 1), size=(count * _TRIED_PLACES, 2)
    )
    zoomed = tuple(int(np.clip(round(side * zoom), 1, _CROP)) for side in (height, width))
    crops = [resize_image(read(Window(top, left, height, width)), zoomed) for top, left in corners.tolist()]
    crops.sort(
        key=lambda crop: (
            -np.median(
                cv2.resize(np.abs(cv2.Laplacian(crop, cv2.CV_32F)), (4, 4), interpolation=cv2.INTER_AREA)
            )
        )
    )
    return [
        np.pad(x, ((0, _CROP - zoomed[0]), (0, _CROP - zoomed[1]), (0, 0)), "symmetric")
        for x in crops[:count]
    ]
