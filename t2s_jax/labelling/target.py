"""The target's files, and which of them each answer is about."""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.arithmetic import thinned
from t2s_jax.config.loading import with_changes
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.errors import EXAMPLES, UserError, abridge
from t2s_jax.formats.images.windows import Window
from t2s_jax.formats.sizes import Size
from t2s_jax.inference.segmenter import Options
from t2s_jax.inference.zoom import fitting_zoom
from t2s_jax.labelling.answers import Answer
from t2s_jax.runtime.progress import say
from t2s_jax.workdir.load import Trained

_ZOOMED_IMAGES = 3


class Standing(NamedTuple):
    """The answers that stand, each with its image's number."""

    classes: tuple[str, ...]
    """The model's, and then those that were added."""
    teaching: tuple[tuple[int, Answer], ...]
    tests: tuple[tuple[int, Answer], ...]
    set_aside: tuple[Answer, ...]
    """Their images have changed, or are gone."""

    @property
    def measured(self) -> int:
        """The test points that have a class."""
        return len({(index, answer.points) for index, answer in self.tests if answer.name is not None})

    def places(self, kind: str) -> set[tuple[int, int, int]]:
        """The image, x and y of the questions of this kind that have been answered."""
        return {
            (index, *each.points[0]) for index, each in (*self.teaching, *self.tests) if each.kind == kind
        }


class Target:
    def __init__(self, config: ConfigDict) -> None:
        dataset = _opened(config)
        self.dataset = dataset
        self.zoom = fitting_zoom(config.target.tile, config.val.size) if config.target.tile else None
        """None if each image is resized to fit the model's size."""
        self._digests = [each[0] for each in dataset.digests()]
        self._by_content = defaultdict(list)
        for index, key in enumerate(zip(self._digests, dataset.images.frames, strict=True)):
            self._by_content[key].append(index)
        self._by_name = {dataset.file_name(index): index for index in range(len(dataset))}
        self._sizes: dict[int, Size] = {}
        self._decoded = lru_cache(2)(dataset.images.read)
        self._decoding = threading.Lock()

    def size(self, index: int) -> Size:
        """Upright, from the file's header."""
        if index not in self._sizes:
            self._sizes[index] = self.dataset.images.size(index)
        return self._sizes[index]

    def image(self, index: int) -> np.ndarray:
        with self._decoding:  # one at a time, since each may take hundreds of megabytes
            return self._decoded(index)

    def origin(self, index: int) -> tuple[int, int]:
        """The x and y at which a tile begins in its file."""
        window = self.dataset.images.windows[index]
        return (window.left, window.top) if window else (0, 0)

    def about(self, index: int, answer: Answer) -> Answer:
        """As it is stored: with its file's name and digest, and in that file's pixels."""
        frame = self.dataset.images.frames[index]
        answer = _moved(answer, *self.origin(index))
        return answer._replace(image=self.dataset.file_name(index), digest=self._digests[index], frame=frame)

    def within(self, index: int, answer: Answer) -> Answer:
        """A stored answer, in the pixels of its tile."""
        left, top = self.origin(index)
        return _moved(answer, -left, -top)

    def index_of(self, answer: Answer) -> int | None:
        """A file that was renamed, or is cut into other tiles, is found by its content."""
        index = self._by_name.get(answer.image)
        if index is not None and self._digests[index] == answer.digest:
            return index
        tiles = self._by_content.get((answer.digest, answer.frame))
        return self.tile_at(tiles, answer.points[len(answer.points) // 2]) if tiles else None

    def tile_at(self, tiles: Sequence[int], point: Sequence[float]) -> int:
        """Of one file's `tiles`, that whose middle is nearest."""
        if not self.dataset.images.windows[tiles[-1]]:
            return tiles[-1]
        middles = [np.add(self.origin(index), np.divide(self.size(index)[::-1], 2)) for index in tiles]
        return tiles[int(np.linalg.norm(np.subtract(middles, point), axis=1).argmin())]

    def standing(self, answers: Sequence[Answer], classes: Sequence[str]) -> Standing:
        named = (answer.name for answer in answers if answer.name is not None)
        placed = [(self.index_of(answer), answer) for answer in answers if answer.points]
        found = [(index, self.within(index, answer)) for index, answer in placed if index is not None]
        return Standing(
            tuple(dict.fromkeys([*classes, *named])),
            tuple(each for each in found if each[1].kind != "test"),
            tuple(each for each in found if each[1].kind == "test"),
            tuple(answer for index, answer in placed if index is None),
        )


def at_its_zoom(trained: Trained) -> ConfigDict:
    """The model's config, with the target in those tiles in which `predict` would segment it."""
    whole = _opened(with_changes(trained.config, {"target.tile": ()}))
    segmenter = trained.segmenter()
    found = []
    for index in thinned(range(len(whole)), _ZOOMED_IMAGES) if segmenter.finds_zooms else ():
        with suppress(UserError):  # it is reported when it is read
            size = whole.images.size(index)
            image = cache(partial(whole.images.read, index))
            zoom = segmenter.zoom_by_windows(
                size, partial(_window_of, image), whole.spacing(index), Options()
            )
            found.append((zoom, zoom == fitting_zoom(size, segmenter.size)))
    if not found:
        return trained.config
    zoom, is_fitted = sorted(found)[len(found) // 2]
    if not is_fitted:
        say(f"Zoom: {zoom:.3g}")
    return with_changes(trained.config, {"target.tile": () if is_fitted else segmenter.plan.tiling(zoom)[0]})


def _window_of(image: Callable[[], np.ndarray], window: Window) -> np.ndarray:
    return image()[window.slices]


def _opened(config: ConfigDict) -> FileDataset:
    dataset = None if config.target.name == "none" else open_datasets(config, ["target"])["target"]
    if not isinstance(dataset, FileDataset):
        raise UserError(
            "This run has no folder of target images. Give one: --config.target.name=folder "
            "--config.target.root=FOLDER"
        )
    return dataset


def _moved(answer: Answer, across: int, down: int) -> Answer:
    if not across and not down:
        return answer
    return answer._replace(points=tuple((x + across, y + down) for x, y in answer.points))


def set_aside_notice(answers: Sequence[Answer]) -> str:
    images = abridge(dict.fromkeys(answer.image for answer in answers), EXAMPLES)
    return f"{len(answers)} answers are set aside, since their images have changed or are gone: {images}."
