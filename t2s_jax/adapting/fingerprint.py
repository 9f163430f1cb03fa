"""What the folders hold, in the few numbers from which settings are chosen."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.formats.sizes import Size, fitted_size, resize_label
from t2s_jax.runtime.threads import parallel_map

SAMPLED_IMAGES = 32
MEASURING_SIZE = (2048, 2048)
_DETAIL_CROP = 512
_LEAST_DETAIL = 0.03
"""Of the energy in the two octaves below, what a reduction may lose."""


class Domain(NamedTuple):
    images: int
    size: Size
    """The typical (height, width) as stored. Where some are upright and some not, a square."""
    colour: tuple[float, ...]
    """The mean of red, green and blue, and then their spreads within an image."""
    detail: float = 1.0
    """The images can be reduced by this factor, and lose nearly nothing."""


class Tiling(NamedTuple):
    tile: Size
    """In the images' own pixels."""
    size: Size
    """At which the model sees a tile."""


class Fingerprint(NamedTuple):
    domains: dict[str, Domain]
    """By role."""
    class_shares: dict[str, float]
    """Of the labelled pixels."""
    thickness: dict[str, float]
    """Twice a class's area over its outline, as a share of the root of the image's area."""
    tilings: dict[str, Tiling] = {}
    """By role. Where there is one, all of the above is of the tiles."""

    def thickness_at(self, size: Size) -> dict[str, float]:
        """In pixels, if the source's images have this size."""
        return {name: each * math.sqrt(math.prod(size)) for name, each in self.thickness.items()}

    def thinnest(self, size: Size = (1, 1)) -> tuple[str, float]:
        """Of `thickness_at`, without the rarest classes, of which a few stray pixels would decide."""
        by_class = self.thickness_at(size) or {"all": math.sqrt(math.prod(size))}
        common = {name: each for name, each in by_class.items() if self.class_shares.get(name, 1) >= 1e-3}
        return min((common or by_class).items(), key=lambda item: item[1])

    def thickest_object(self, size: Size) -> float:
        """As `thickness_at`, of all classes but the commonest."""
        commonest = max(self.class_shares, key=self.class_shares.__getitem__)
        return max((x for name, x in self.thickness_at(size).items() if name != commonest), default=math.inf)


class _Sample(NamedTuple):
    size: Size
    colour: np.ndarray
    detail: float
    area: np.ndarray
    outline: np.ndarray


def take_fingerprint(
    datasets: dict[str, Dataset], classes: tuple[str, ...], pixels: np.ndarray
) -> Fingerprint:
    """`pixels` [C] counts each class in the labels that training sees."""
    samples = {role: _samples(dataset, len(classes)) for role, dataset in datasets.items() if role != "val"}
    area, outline = np.sum([(each.area, each.outline) for each in samples["source"]], axis=0)
    return Fingerprint(
        {role: _domain(len(datasets[role]), some) for role, some in samples.items()},
        dict(zip(classes, (pixels / pixels.sum()).tolist(), strict=True)),
        {name: float(2 * area[i] / outline[i]) for i, name in enumerate(classes) if outline[i]},
    )


def _samples(dataset: Dataset, class_count: int) -> list[_Sample]:
    def measure(index: int) -> _Sample:
        image, label = dataset.stored(index)
        shape = (np.zeros(class_count),) * 2 if label is None else _area_and_outline(label, class_count)
        return _Sample(image.shape[:2], np.ravel(cv2.meanStdDev(image)), _detail(image), *shape)

    indices = evenly_spaced(range(len(dataset)), SAMPLED_IMAGES)
    if dataset.labelled:  # a class that these lack would have no thickness
        pixels = dataset.census().pixels
        indices += np.unique(pixels.argmax(0)[pixels.any(0) & ~pixels[indices].any(0)]).tolist()
    return list(parallel_map(measure, indices))


def _detail(image: np.ndarray) -> float:
    top, left = (max(side - _DETAIL_CROP, 0) // 2 for side in image.shape[:2])
    crop = image[top : top + _DETAIL_CROP, left : left + _DETAIL_CROP].mean(-1, dtype=np.float32)
    spectrum = np.square(cv2.dct(np.pad(crop, [(0, side % 2) for side in crop.shape], "edge")))
    frequency = np.maximum.outer(*(np.arange(side) / side for side in spectrum.shape))

    def loses_little(factor: float) -> bool:
        return spectrum[frequency > factor].sum() < _LEAST_DETAIL * spectrum[frequency > factor / 4].sum()

    return min(filter(loses_little, (1 / 4, 1 / 3, 1 / 2)), default=1.0)


def _area_and_outline(label: np.ndarray, class_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each class, with the root of the image's area as the unit of length."""
    if max(label.shape) > max(MEASURING_SIZE):
        label = resize_label(label, fitted_size(label.shape, MEASURING_SIZE))
    outline = np.zeros(IGNORE + 1)
    for first, second in ((label[1:], label[:-1]), (label[:, 1:], label[:, :-1])):
        border = first != second
        outline += np.bincount(np.append(first[border], second[border]), minlength=IGNORE + 1)
    area = np.bincount(label.ravel(), minlength=IGNORE + 1)
    return area[:class_count] / label.size, outline[:class_count] / label.size**0.5


def typical_size(sizes: list[Size]) -> Size:
    """Where some are upright and some not, a square."""
    height, width = np.median(sizes, axis=0).round().astype(int).tolist()
    ratios = np.divide(*np.transpose(sizes))
    if min((ratios > 1.1).mean(), (ratios < 0.9).mean()) >= 0.2:
        height = width = round(np.median(np.max(sizes, 1)))
    return height, width


def _domain(images: int, samples: list[_Sample]) -> Domain:
    colour = np.mean([each.colour for each in samples], 0)
    detail = float(np.median([each.detail for each in samples]))
    return Domain(images, typical_size([each.size for each in samples]), tuple(colour.tolist()), detail)
