"""Rows of captioned pictures, for reports and contact sheets."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from t2s_jax.datasets.finding.class_names import background_in
from t2s_jax.datasets.label_spaces import display_palette
from t2s_jax.formats.sizes import fitted_size, resize_label

PANEL = (192, 384)
CAPTION, GAP = 20, 4
TRAINING_PANELS = {
    "source": "source",
    "source_label": "source label",
    "pseudo_target": "pseudo-target",
    "target": "target",
    "mixed": "mixed",
    "masked": "masked",
    "pseudo_label": "pseudo-label",
    "prediction": "prediction",
}


class Row(NamedTuple):
    name: str
    panels: dict[str, np.ndarray]
    """Small RGB pictures by caption."""


def panel(picture: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """An image, or a map of classes in their colours, at the size for showing."""
    size = fitted_size(picture.shape, PANEL)
    if picture.ndim == 2:
        return display_palette(classes)[resize_label(picture, size)]
    return cv2.resize(picture, (size[1], size[0]), interpolation=cv2.INTER_AREA)


def overlay(image: np.ndarray, colours: np.ndarray) -> np.ndarray:
    return cv2.addWeighted(image, 0.5, colours, 0.5, 0)


def background_of(classes: Sequence[str], pixels: np.ndarray) -> int | None:
    """The class that is named so, or else one that has most of the `pixels` [C]."""
    if (named := background_in(classes)) is not None:
        return named
    return int(pixels.argmax()) if 2 * pixels.max() > pixels.sum() else None


def tinted(image: np.ndarray, mask: np.ndarray, classes: Sequence[str], background: int | None) -> np.ndarray:
    """The image under its mask's colours. The background stays as it is, so that the objects stand out."""
    painted = overlay(image, display_palette(classes)[mask])
    return np.where((mask == background)[..., None], image, painted)


def prediction_row(
    name: str, image: np.ndarray, label: np.ndarray, prediction: np.ndarray, classes: Sequence[str]
) -> Row:
    pictures = {"image": image, "label": label, "prediction": prediction}
    return Row(name, {caption: panel(picture, classes) for caption, picture in pictures.items()})


def training_row(pictures: dict[str, np.ndarray], classes: Sequence[str]) -> Row:
    shown = {caption: pictures[key] for key, caption in TRAINING_PANELS.items() if key in pictures}
    return Row("", {caption: panel(x, classes) for caption, x in shown.items()})


def montage(rows: Sequence[Row]) -> np.ndarray:
    height, width = (max(x.shape[axis] for row in rows for x in row.panels.values()) for axis in (0, 1))
    cell = (height + CAPTION + GAP, width + GAP)
    sheet = Image.new("RGB", (cell[1] * max(len(row.panels) for row in rows), cell[0] * len(rows)), "white")
    font = ImageFont.load_default(13)
    for i, row in enumerate(rows):
        for j, (caption, picture) in enumerate(row.panels.items()):
            text = f"{caption}: {row.name}" if row.name and j == 0 else caption
            tile = Image.new("RGB", cell[::-1], "white")
            ImageDraw.Draw(tile).text((2, 2), " ".join(text.split()), "black", font)
            tile.paste(Image.fromarray(picture), (0, CAPTION))
            sheet.paste(tile, (j * cell[1], i * cell[0]))
    return np.asarray(sheet)
