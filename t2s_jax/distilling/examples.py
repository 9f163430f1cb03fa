"""The teacher's masks of unlabelled images, as a folder that training reads."""

import json
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from ml_collections import ConfigDict
from PIL import Image

from t2s_jax.arithmetic import ceil_div, thinned
from t2s_jax.constants import IGNORE
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.reading.image_files import ImageFiles
from t2s_jax.errors import UserError
from t2s_jax.features.viewing import FEW_CLASSES, Picture, Viewer, recipe_of
from t2s_jax.formats.images.decoding import frame_count, spacing_of
from t2s_jax.formats.images.video import Video, is_video
from t2s_jax.formats.sizes import Size, zoomed
from t2s_jax.inference.predict.inputs import find_inputs
from t2s_jax.inference.segmenter import Segmenter, without_mirroring
from t2s_jax.labelling.answers import Answer
from t2s_jax.models.dinov2 import PATCH
from t2s_jax.runtime.files import replacing, write_json
from t2s_jax.runtime.progress import Progress, say
from t2s_jax.runtime.threads import parallel_map

_HELD_OUT_SHARE = 8
"""One image in so many."""
_MOST_HELD_OUT = 16
_ANSWER_RADIUS = 3
_MOST_DOUBTED = 0.2
"""A share of a class's pixels in an image."""
_SURE = 0.8


class Unlabelled(NamedTuple):
    image: np.ndarray
    zoom: float
    answers: Sequence[tuple[int, Answer]] = ()
    """Each with its class."""


def of_dataset(
    dataset: Dataset, answers: dict[int, list[tuple[int, Answer]]], most: int
) -> tuple[int, Iterator[Unlabelled]]:
    """Their number, and the images. Those that have answers come first."""
    indices = sorted(dict.fromkeys([*answers, *thinned(range(len(dataset)), most)]).keys())
    images = parallel_map(lambda index: dataset.stored(index).image, indices)
    return len(indices), (
        Unlabelled(image, min(np.divide(dataset.size, image.shape[:2])), answers.get(index, ()))
        for index, image in zip(indices, images, strict=True)
    )


def of_folder(folder: Path, output: Path, teacher: Segmenter, most: int) -> tuple[int, Iterator[Unlabelled]]:
    """As `of_dataset`, for images, stacks and videos."""
    inputs = find_inputs([folder], output)
    if inputs.faults:
        raise UserError(inputs.faults[0][1])
    paths = thinned(list(inputs.names), most)
    lengths = [
        Video(path).count if is_video(path) else frame_count(path, teacher.plan.bands) for path in paths
    ]
    frames = [thinned(range(length), ceil_div(most, len(paths))) for length in lengths]

    def images() -> Iterator[Unlabelled]:
        for path, wanted in zip(paths, frames, strict=True):
            if is_video(path):
                pictures = (x for number, x in enumerate(Video(path).frames()) if number in wanted)
            else:
                files = ImageFiles([str(path)] * len(wanted), wanted, teacher.scale, teacher.plan.bands)
                pictures = (files.read(index) for index in range(len(wanted)))
            zoom = 0.0
            for picture in pictures:
                zoom = zoom or teacher.zoom_for(picture, None if is_video(path) else spacing_of(path))
                yield Unlabelled(picture, zoom)

    return sum(map(len, frames)), images()


def write_examples(
    folder: Path, teacher: Segmenter, count: int, images: Iterator[Unlabelled], origin: object
) -> None:
    """Into the splits `train` and `val`, at the teacher's zoom. With the same `origin`, it resumes."""
    stamp = folder / "origin.json"
    if not stamp.exists() or json.loads(stamp.read_bytes()) != origin:
        shutil.rmtree(folder, ignore_errors=True)
        write_json(stamp, origin)
    every = max(_HELD_OUT_SHARE, ceil_div(count, _MOST_HELD_OUT))

    def write(numbered: tuple[int, Unlabelled]) -> None:
        number, (image, zoom, answers) = numbered
        is_held_out = number % every == min(every, count - 1) // 2
        split = folder / ("val" if is_held_out else "train")
        stem = f"{number:05}"
        if (split / "labels" / f"{stem}.png").exists():
            return
        image = zoomed(image, zoom)
        mask = teacher.segment(image, zoom=1) if is_held_out else _mask_to_learn(teacher, image)
        for index, answer in answers:
            path = np.rint((np.array([*answer.points, answer.points[-1]]) + 0.5) * zoom - 0.5).astype(
                np.int32
            )
            cv2.polylines(mask, [path], False, (index,), max(round(2 * answer.radius * zoom), _ANSWER_RADIUS))
        _save(split, stem, Picture(image, mask), teacher.size)

    for _ in Progress("asking the teacher", count, unit="image").track(
        parallel_map(write, enumerate(images), 2)
    ):
        pass


def _mask_to_learn(teacher: Segmenter, image: np.ndarray) -> np.ndarray:
    """Without each class's most doubtful pixels, which hold about a third of the teacher's mistakes."""
    # Mirrored crops average the student's lessons, so the time goes into more images.
    mask, confidence = teacher.classified(without_mirroring(teacher).strips(image, 1), None)
    if len(teacher.classes) <= FEW_CLASSES:  # of many, the rare ones cannot spare any
        for index in np.unique(mask):
            of_class = mask == index
            least = min(np.quantile(confidence[of_class], _MOST_DOUBTED), _SURE)
            mask[of_class & (confidence < least)] = IGNORE
    return mask


def write_source(folder: Path, config: ConfigDict, target: Dataset, count: int) -> bool:
    """The split `source`, as the teacher was shown it, with true labels. Returns whether it is there."""
    if (folder / "source" / "labels" / f"{count - 1:05}.png").exists():
        return True
    try:
        source = open_datasets(config, ["source"])["source"]
        indices = np.resize(thinned(range(len(source)), count), count)
        pictures = Viewer(config, PATCH, target).views(source, indices, recipe_of(config))
    except UserError:
        say("The source's images are not used, since they cannot be read.")
        return False
    for number, picture in enumerate(pictures):
        _save(folder / "source", f"{number:05}", picture, config.val.size)
    return True


def _save(split: Path, stem: str, picture: Picture, size: Size) -> None:
    """The image is not compressed, since decoding it for each crop would take a fifth of a CPU's step."""
    height, width = picture.label.shape
    if height < size[0] and width < size[1]:  # side by side with itself, or training would enlarge it to fit
        picture = Picture(*(each.take(np.arange(size[1]), axis=1, mode="wrap") for each in picture))
    with replacing(split / "images" / f"{stem}.bmp") as scratch:
        Image.fromarray(picture.image).save(scratch, "BMP")
    with replacing(split / "labels" / f"{stem}.png") as scratch:
        Image.fromarray(picture.label).save(scratch, "PNG", compress_level=1)
