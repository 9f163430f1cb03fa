"""Rows of captioned pictures, for reports and contact sheets."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from t2s_jax.arithmetic import ceil_div
from t2s_jax.datasets.finding.class_names import background_in
from t2s_jax.formats.sizes import Size, fitted_size, resize_label

PANEL = (192, 384)
CAPTION = 20
GAP = 4
_TINT = 0.4
_PIXELS_AN_OUTLINE = 1200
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


def panel(image: np.ndarray, limit: Size = PANEL) -> np.ndarray:
    """An image at the size for showing."""
    size = fitted_size(image.shape, limit)
    return cv2.resize(image, (size[1], size[0]), interpolation=cv2.INTER_AREA)


def mask_panel(mask: np.ndarray, palette: np.ndarray) -> np.ndarray:
    return palette[resize_label(mask, fitted_size(mask.shape, PANEL))]


def background_of(classes: Sequence[str], pixels: np.ndarray | None) -> int | None:
    """The class that is named so, or else one that has most of the `pixels` [C]."""
    if (named := background_in(classes)) is not None:
        return named
    return int(pixels.argmax()) if pixels is not None and 2 * pixels.max() > pixels.sum() else None


def tinted(image: np.ndarray, mask: np.ndarray, palette: np.ndarray, background: int | None) -> np.ndarray:
    """The image under its mask's colours, with outlines. The background stays as it is."""
    mask = np.ascontiguousarray(resize_label(mask, image.shape[:2]))
    colours = palette.take(mask, axis=0)
    picture = cv2.addWeighted(np.ascontiguousarray(image), 1 - _TINT, colours, _TINT, 0)
    width = 1 + max(mask.shape) // _PIXELS_AN_OUTLINE
    outlines = cv2.morphologyEx(
        mask, cv2.MORPH_GRADIENT, cv2.getStructuringElement(cv2.MORPH_CROSS, (2 * width + 1,) * 2)
    )
    cv2.copyTo(colours, outlines, picture)
    if background is not None:
        cv2.copyTo(np.ascontiguousarray(image), (mask == background).view(np.uint8), picture)
    return picture


def row_of(name: str, pictures: dict[str, np.ndarray], palette: np.ndarray) -> Row:
    """`pictures` are images and masks, by their captions."""
    return Row(
        name, {key: mask_panel(x, palette) if x.ndim == 2 else panel(x) for key, x in pictures.items()}
    )


def training_row(pictures: dict[str, np.ndarray], palette: np.ndarray) -> Row:
    return row_of(
        "", {caption: pictures[key] for key, caption in TRAINING_PANELS.items() if key in pictures}, palette
    )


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


def with_legend(sheet: np.ndarray, classes: Sequence[str], palette: np.ndarray) -> np.ndarray:
    """Adds each class's colour and name above a montage."""
    font = ImageFont.load_default(13)
    entries = [
        *zip((" ".join(name.split()) for name in classes), palette.tolist(), strict=False),
        ("ignored", [0] * 3),
    ]
    width = min(round(max(font.getlength(name) for name, _ in entries)) + 2 * CAPTION, sheet.shape[1])
    columns = sheet.shape[1] // width
    legend = Image.new("RGB", (sheet.shape[1], CAPTION * ceil_div(len(entries), columns) + GAP), "white")
    pen = ImageDraw.Draw(legend)
    for number, (name, colour) in enumerate(entries):
        left = number % columns * width + 2
        top = number // columns * CAPTION + 3
        pen.rectangle((left, top, left + 14, top + 14), tuple(colour))
        pen.text((left + CAPTION, top), name, "black", font)
    return np.concatenate([np.asarray(legend), sheet])
