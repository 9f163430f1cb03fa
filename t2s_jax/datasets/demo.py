"""Street scenes drawn procedurally in two styles: a clean `day` and a camera's `dusk`."""

from collections.abc import Sequence
from functools import lru_cache

import cv2
import numpy as np
from ml_collections import ConfigDict
from PIL import Image, ImageDraw

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Census, Dataset, Example
from t2s_jax.errors import UserError
from t2s_jax.formats.masks.reading import count_pixels

CLASSES = ("road", "sidewalk", "building", "vegetation", "sky", "person", "car")
ROAD, SIDEWALK, BUILDING, VEGETATION, SKY, PERSON, CAR = range(len(CLASSES))
SIZE = HEIGHT, WIDTH = 64, 128
SPLITS = {"day": 400, "dusk": 400, "day_val": 50, "dusk_val": 50}
"""Each has scenes of its own."""


class _Painter:
    """Paints a picture and its label together."""

    def __init__(self, rng: np.random.RandomState) -> None:
        self.rng = rng
        self.picture = Image.new("RGB", (WIDTH, HEIGHT))
        self.label = Image.new("L", (WIDTH, HEIGHT))

    def near(self, colour: Sequence[float], spread: float = 12) -> tuple[int, ...]:
        varied = np.add(colour, self.rng.normal(0, spread) + self.rng.normal(0, spread / 2, 3))
        return tuple(varied.clip(0, 255).astype(int).tolist())

    def paint(self, shape: str, where: Sequence, colour: tuple[int, ...], class_index: int) -> None:
        getattr(ImageDraw.Draw(self.picture), shape)(where, fill=colour)
        getattr(ImageDraw.Draw(self.label), shape)(where, fill=class_index)

    def ground(self, horizon: int) -> None:
        self.paint("rectangle", (0, horizon, WIDTH, HEIGHT), self.near((185, 170, 155)), SIDEWALK)
        far = self.rng.uniform(45, 83)
        near = self.rng.uniform(45, 83)
        outline = [(far - 16, horizon), (far + 16, horizon), (near + 62, HEIGHT), (near - 62, HEIGHT)]
        self.paint("polygon", outline, self.near((95, 95, 100), 8), ROAD)
        for start in (0.15, 0.45, 0.75):
            ends = [(far + (near - far) * t, horizon + (HEIGHT - horizon) * t) for t in (start, start + 0.15)]
            self.paint("line", ends, (225, 225, 215), ROAD)

    def building(self, left: int, width: int, horizon: int) -> None:
        top = horizon - self.rng.randint(12, 30)
        self.paint("rectangle", (left, top, left + width, horizon), self.near((170, 125, 105), 18), BUILDING)
        glass = self.near((70, 85, 110))
        for y in range(top + 3, horizon - 3, 6):
            for x in range(left + 3, left + width - 2, 6):
                self.paint("rectangle", (x, y, x + 2, y + 2), glass, BUILDING)

    def tree(self, x: float, horizon: int) -> None:
        self.paint("rectangle", (x - 1, horizon - 8, x + 1, horizon + 2), (80, 60, 40), VEGETATION)
        green = self.near((65, 135, 55))
        for dx, dy, radius in self.rng.uniform((-5, -17, 4), (5, -8, 7), (6, 3)):
            crown = (x + dx - radius, horizon + dy - radius, x + dx + radius, horizon + dy + radius)
            self.paint("ellipse", crown, self.near(green, 7), VEGETATION)

    def car(self, x: float, y: float, scale: float) -> None:
        body = self.near(((40, 70, 190), (30, 150, 170), (215, 215, 225))[self.rng.randint(3)])
        parts = [
            ("rectangle", (-13, -9, 13, -2), body),
            ("rectangle", (-8, -15, 8, -9), body),
            ("rectangle", (-6, -13, 6, -10), (35, 45, 60)),
            ("ellipse", (-11, -5, -5, 1), (20, 20, 20)),
            ("ellipse", (5, -5, 11, 1), (20, 20, 20)),
        ]
        self._figure(parts, x, y, scale, CAR)

    def person(self, x: float, y: float, scale: float) -> None:
        shirt = self.near(((210, 45, 50), (225, 190, 40))[self.rng.randint(2)])
        parts = [
            ("rectangle", (-3, -9, 3, 0), self.near((60, 45, 75))),
            ("rectangle", (-4, -19, 4, -9), shirt),
            ("ellipse", (-3, -25, 3, -19), self.near((220, 170, 140))),
        ]
        self._figure(parts, x, y, scale, PERSON)

    def _figure(self, parts: Sequence[tuple], x: float, y: float, scale: float, index: int) -> None:
        for shape, box, colour in parts:
            self.paint(shape, (np.multiply(box, scale) + np.array([x, y, x, y])).tolist(), colour, index)


def _street(rng: np.random.RandomState) -> tuple[np.ndarray, np.ndarray]:
    painter = _Painter(rng)
    horizon = rng.randint(28, 38)
    painter.paint("rectangle", (0, 0, WIDTH, horizon), painter.near((150, 195, 240)), SKY)
    painter.ground(horizon)
    left = -rng.randint(15)
    while left < WIDTH:
        width = rng.randint(16, 32)
        if rng.rand() < 0.75:
            painter.building(left, width, horizon)
        left += width + 1
    for x in rng.uniform(0, WIDTH, rng.randint(1, 4)):
        painter.tree(x, horizon)
    for y in np.sort(rng.uniform(horizon + 6, HEIGHT, rng.randint(3, 6))):
        scale = 0.7 + 0.6 * (y - horizon) / (HEIGHT - horizon)
        if rng.rand() < 0.5:
            painter.car(rng.uniform(30, 98), y, scale)
        else:
            painter.person(rng.uniform(4, WIDTH - 4), y, scale)
    return np.asarray(painter.picture, np.float32), np.asarray(painter.label)


def _at_dusk(picture: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """Dim, tinted and hazy, with a glow, a soft lens and sensor noise."""
    dusk = rng.uniform(0.4, 1.25)
    y, x = np.mgrid[:HEIGHT, :WIDTH]
    glow = np.exp(-(((x - rng.uniform(0, WIDTH)) / 60) ** 2) - ((y - 15) / 30) ** 2)[..., None]
    lit = picture * (1 - dusk * np.array([0.45, 0.62, 0.55])) + dusk * np.array([18, 6, 34])
    lit += dusk * glow * np.array([75, 30, -10])
    return cv2.GaussianBlur(lit, (0, 0), 0.5) + rng.normal(0, 2 + 4 * dusk, picture.shape)


@lru_cache(maxsize=2048)
def draw_scene(split: str, index: int, dusk: bool) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.RandomState([list(SPLITS).index(split), index])
    picture, label = _street(rng)
    return (_at_dusk(picture, rng) if dusk else picture).clip(0, 255).astype(np.uint8), label


class DemoDataset(Dataset):
    def __init__(self, settings: ConfigDict, classes: Sequence[str], labelled: bool) -> None:
        if settings.split not in SPLITS:
            raise UserError(f"The demo has no split {settings.split!r}. Use one of {list(SPLITS)}.")
        self.split = settings.split
        self.size = settings.size
        self.labelled = labelled
        self.names = [f"{self.split}_{index:03}" for index in range(SPLITS[self.split])]
        self._class_count = len(classes)
        self._lookup = np.array([classes.index(n) if n in classes else IGNORE for n in CLASSES], "u1")
        for stored_id, index in settings.label_map:
            self._lookup[np.arange(len(CLASSES)) == stored_id] = index

    def stored(self, index: int) -> Example:
        image, label = draw_scene(self.split, index, self.split.startswith("dusk"))
        return Example(image, self._lookup[label] if self.labelled else None)

    def translated(self, index: int) -> np.ndarray:
        """The scene at dusk: what a perfect GAN would make of it."""
        return draw_scene(self.split, index, True)[0]

    def census(self, thorough: bool = False) -> Census:
        pixels = np.zeros((len(self), self._class_count), np.int32)
        for index in range(len(self) if self.labelled else 0):
            label = self.stored(index).label
            assert label is not None
            pixels[index] = count_pixels(label, self._class_count)
        return Census(pixels, np.full(len(self), HEIGHT * WIDTH))
