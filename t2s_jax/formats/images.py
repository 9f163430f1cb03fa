"""Decoding image files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from t2s_jax.errors import UserError
from t2s_jax.ops.sizes import Size

MAX_PIXELS = 100_000_000
SUFFIXES = frozenset({
    ".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".tif", ".tiff", ".webp", ".gif", ".ppm", ".pgm",
    ".pnm", ".tga", ".jp2", ".avif",
})  # fmt: skip
_EXIF_ORIENTATION = 0x0112


@contextmanager
def opened(path: Path | str) -> Iterator[Image.Image]:
    """An image whose header has been read. A failure to decode it becomes a `UserError`."""
    too_large = f"{path} has more than {MAX_PIXELS // 10**6} megapixels. Reduce it or cut it up."
    try:
        with Image.open(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise UserError(too_large)
            yield image
    except Image.DecompressionBombError as error:
        raise UserError(too_large) from error
    except (OSError, SyntaxError, ValueError, EOFError, cv2.error) as error:
        raise UserError(f"Cannot read {path}: {error}. Replace or remove the file.") from error


def orientation(image: Image.Image) -> int:
    """The EXIF orientation that is still to be applied. Ask before decoding."""
    # Pillow turns a TIFF itself, and would decode a whole PNG to look for late EXIF.
    if image.format == "TIFF" or (image.format == "PNG" and "exif" not in image.info):
        return 1
    value = image.getexif().get(_EXIF_ORIENTATION, 1)
    return int(value) if value in range(1, 9) else 1


def upright(pixels: np.ndarray, exif_orientation: int) -> np.ndarray:
    if exif_orientation > 4:
        pixels = pixels.swapaxes(0, 1)
    if exif_orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if exif_orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def image_size(path: Path | str) -> Size:
    with opened(path) as image:
        return image.size if orientation(image) > 4 else image.size[::-1]


def read_image(path: Path | str) -> np.ndarray:
    """Upright RGB, uint8 [H, W, 3], whatever the file's mode. Transparency is dropped."""
    with opened(path) as image:
        turn = orientation(image)
        if image.mode == "F" or image.mode.startswith("I"):
            deep = np.asarray(image)
            white = 1 if image.mode == "F" else 65535
            if not 0 <= deep.min() <= deep.max() <= white:
                raise ValueError(f"its values leave the range 0 to {white}; save it with 8 bits")
            pixels = np.rint(deep * (255 / white)).astype(np.uint8)[..., None].repeat(3, -1)
        elif image.mode == "RGB":
            pixels = np.asarray(image)
        else:
            pixels = np.asarray(image.convert("RGBA"))[..., :3]
        return upright(pixels, turn)
