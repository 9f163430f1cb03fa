"""The names of an input's results. No two inputs share one, in one call or over many."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from itertools import count
from pathlib import Path, PurePosixPath

from t2s_jax.formats.images.file_names import stem_and_suffix
from t2s_jax.formats.images.georeference import world_ending

MASK = ".png"
GEOTIFF = ".tif"
LOGITS = ".npy"
CONFIDENCE = "_confidence.png"
OVERLAY = "_overlay.jpg"
OVERLAY_VIDEO = "_overlay.mp4"
FORMAT_ENDINGS = {"png": MASK, "labelme": ".json", "geojson": ".geojson", "coco": ".coco"}
VOLUME = ".nii.gz"
SERIES = ".series.nii.gz"
OBJECTS = ".objects"
PROJECTION = ".prj"
AUXILIARY = ".aux.xml"
_ENDINGS = (
    *FORMAT_ENDINGS.values(), GEOTIFF, LOGITS, CONFIDENCE, OVERLAY, OVERLAY_VIDEO, PROJECTION,
    VOLUME, SERIES, OBJECTS,
    *(ending for each in (MASK, GEOTIFF) for ending in (world_ending(each), each + AUXILIARY)),
)  # fmt: skip
_LONGEST_STEM = 255 - max(map(len, _ENDINGS))
"""In bytes, as file systems count."""
_FRAME = re.compile(r"\d{6,}")


def frame_stem(stem: Path, frame: int | None) -> Path:
    return stem if frame is None else stem / f"{frame:06}"


def result_path(stem: Path, ending: str) -> Path:
    """An image's part of annotations.json, or of objects.csv, is hidden."""
    hidden = ending in (FORMAT_ENDINGS["coco"], OBJECTS)
    return stem.with_name(f".{stem.name}{ending}" if hidden else f"{stem.name}{ending}")


def possible_results(stem: Path) -> list[Path]:
    """Whatever the options, and without those of frames."""
    return [result_path(stem, ending) for ending in _ENDINGS]


def is_of_a_frame(result: Path) -> bool:
    number = _FRAME.match(result.name.removeprefix("."))
    return number is not None and result in possible_results(result.with_name(number[0]))


def usual_stem(name: str) -> str:
    return stem_and_suffix(name)[0]


class Stems:
    """Hands out stems, which are relative to the output folder. Case does not tell two apart."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken: set[str] = set()
        self._frame_folders: set[str] = set()
        self._numbers: dict[str, count[int]] = defaultdict(lambda: count(1))
        for stem in taken:
            self._take(stem)

    def new(self, name: str) -> str:
        """The name without its suffix, shortened to fit a file's name, and numbered if it is taken."""
        wanted = PurePosixPath(usual_stem(name))
        while True:
            number = next(self._numbers[str(wanted).casefold()])
            addition = "" if number == 1 else f"_{number}"
            shortened = wanted.name
            while len(os.fsencode(shortened + addition)) > _LONGEST_STEM:
                shortened = shortened[:-1]
            stem = str(wanted.with_name(shortened + addition))
            if self._is_free(stem):
                self._take(stem)
                return stem

    def _is_free(self, stem: str) -> bool:
        stem = stem.casefold()
        folder, _, name = stem.rpartition("/")
        confidence = CONFIDENCE.removesuffix(MASK)
        rivals = {stem, stem + confidence, stem.removesuffix(confidence)}
        if _FRAME.fullmatch(name):  # a video's frames are named so
            rivals.add(folder)
        return rivals.isdisjoint(self._taken) and stem not in self._frame_folders

    def _take(self, stem: str) -> None:
        folder, _, name = stem.casefold().rpartition("/")
        self._taken.add(stem.casefold())
        if _FRAME.fullmatch(name):
            self._frame_folders.add(folder)
