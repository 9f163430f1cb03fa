"""Decoding image files."""

import math
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from itertools import product
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from t2s_jax.arithmetic import ceil_div
from t2s_jax.errors import UserError
from t2s_jax.formats.images import tiff
from t2s_jax.formats.images.file_names import further_channels
from t2s_jax.formats.images.georeference import georeference_of, masked_pixels, may_be_masked
from t2s_jax.formats.images.intensity import Scale, sample_of, scale_of_type, to_bytes
from t2s_jax.formats.images.scans import DICOM, NIFTI, is_scan, read_scan
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.formats.sizes import Size
from t2s_jax.packages import is_installed, require

MAX_PIXELS = 100_000_000
_HEIF = (".heic", ".heif")
SUFFIXES = frozenset({
    ".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".tif", ".tiff", ".webp", ".gif", ".ppm", ".pgm",
    ".pnm", ".tga", ".jp2", ".avif", ".svs", ".ndpi", ".btf", ".tf8", *_HEIF, *NIFTI, *DICOM,
})  # fmt: skip
_EXIF_ORIENTATION = 0x0112


@contextmanager
def opened(path: Path | str, page: int = 0) -> Iterator[Image.Image]:
    """An image whose header has been read. A failure to decode it becomes a `UserError`."""
    if str(path).lower().endswith(_HEIF):
        require(f"Reading {path}", "pillow_heif")
        import_module("pillow_heif").register_heif_opener()
    try:
        with Image.open(path) as image:
            if page:
                image.seek(page)
            require_small(path, image.size)
            yield image
    except Image.DecompressionBombError as error:
        raise _too_large(path) from error
    except (OSError, SyntaxError, ValueError, EOFError, LookupError, struct.error, cv2.error) as error:
        raise UserError(f"Cannot read {path}: {error}. Replace or remove the file.") from error


def require_small(path: Path | str, size: Size) -> None:
    if math.prod(size) > MAX_PIXELS:
        raise _too_large(path)


def _too_large(path: Path | str) -> UserError:
    return UserError(
        f"{path} has more than {MAX_PIXELS // 10**6} megapixels, and can only be read whole. Save it as a "
        "tiled TIFF, or cut it up."
    )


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


def size_and_turn(path: Path | str, frame: int = 0) -> tuple[Size, int]:
    """The upright size, and the EXIF orientation that gives it."""
    if is_scan(path):
        return read_scan(path).slices.shape[1:3], 1
    header = tiff.header_of(path)
    if header is not None and not (header.plain and frame):
        if not has_windows(header):
            require_small(path, header.size)
        return header.size[:: -1 if header.orientation > 4 else 1], header.orientation
    with opened(path, page_of(header, frame)) as image:
        turn = orientation(image)
        return (image.size if turn > 4 else image.size[::-1]), turn


def has_windows(header: tiff.Header | None) -> bool:
    """Whether parts of it can be read alone, so that it may have any size."""
    return header is not None and header.in_pieces and len(header.frames) == 1 and header.orientation == 1


def is_read_in_windows(header: tiff.Header | None) -> bool:
    """Only large files are, since Pillow knows more kinds of colour."""
    return header is not None and has_windows(header) and math.prod(header.size) > MAX_PIXELS


def spacing_of(path: Path | str) -> Spacing | None:
    """The size of its pixels, if the file states one. On a map, that of the middle pixel on the ground."""
    if is_scan(path):
        return read_scan(path).spacing
    georeference = georeference_of(Path(path))
    if georeference is not None and georeference.is_on_earth:
        middle = [range(side // 2, side // 2 + 1) for side in georeference.size]
        side = float(np.mean(georeference.pixel_areas(*middle))) ** 0.5
        return Spacing(side, side, "m") if side else None
    header = tiff.header_of(path)
    return header.spacing if header else None


def page_of(header: tiff.Header | None, frame: int) -> int:
    return frame if header is None else header.frames[frame][0]


def frame_count(path: Path | str, bands: Sequence[int] = ()) -> int:
    if is_scan(path):
        return len(read_scan(path).slices)
    if (header := tiff.header_of(path)) is not None:
        return len(header.for_bands(bands).frames)
    with opened(path) as image:
        if image.format == "GIF" and not _has_gif_trailer(path):
            raise ValueError("it is cut short")
        return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # a camera's preview is none


def _has_gif_trailer(path: Path | str) -> bool:
    """Pillow takes the end of the file for the last frame's end."""
    with open(path, "rb") as file:
        file.seek(max(os.fstat(file.fileno()).st_size - 64, 0))
        return b"\0;" in file.read()


def bit_depth(path: Path | str, image: Image.Image) -> int:
    if image.format == "PNG":
        with open(path, "rb") as file:
            return file.read(25)[24]
    if image.format == "TIFF":
        return int(np.max(image.getexif().get(258, 1)))
    return 1 if image.mode == "1" else 16 if image.mode[0] in "IF" else 8


def deep_colours(path: Path | str) -> np.ndarray:
    """16-bit RGB, of which Pillow would drop the low byte."""
    pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if pixels is None:
        raise ValueError("it is damaged")
    return pixels[..., 2::-1] if pixels.ndim == 3 else pixels


def is_deep(path: Path | str) -> bool:
    """Whether its values need a scale."""
    if is_scan(path):
        return read_scan(path).slices.dtype != np.uint8
    if (header := tiff.header_of(path)) is not None:
        return header.dtype not in (bool, np.uint8)
    with opened(path) as image:
        return bit_depth(path, image) > 8


def read_image(
    path: Path | str, scale: Scale | None = None, bands: Sequence[int] = (), frame: int = 0
) -> np.ndarray:
    """Upright RGB, uint8 [H, W, 3], whatever the file's mode. Transparency is dropped.

    Without a `scale`, values of more than 8 bits span their type: 0 to 65535, or 0 to 1 for floats.
    """
    return as_rgb(stored_pixels(path, bands, frame), scale, path)


def as_rgb(pixels: np.ndarray, scale: Scale | None, origin: object) -> np.ndarray:
    if scale is None:
        scale = scale_of_type(pixels.dtype)
        if pixels.dtype != np.uint8 and ((pixels < 0) | (pixels > scale[1])).any():
            raise UserError(
                f"The values of {origin} leave the range 0 to {scale[1]}. Set the data's `scale` to auto."
            )
    pixels = to_bytes(pixels, scale)
    if pixels.shape[-1] == 2:  # two stains, in red and green
        return np.pad(pixels, ((0, 0), (0, 0), (0, 1)))
    return pixels if pixels.shape[-1] == 3 else pixels.repeat(3, -1)


def stored_pixels(path: Path | str, bands: Sequence[int] = (), frame: int = 0) -> np.ndarray:
    """Upright, [H, W, 1 to 3], with the stored values. `bands` count from 1.

    Missing data is NaN, and black in 8 bits.
    """
    return pixels_and_gaps(path, bands, frame)[0]


def pixels_and_gaps(
    path: Path | str, bands: Sequence[int] = (), frame: int = 0
) -> tuple[np.ndarray, np.ndarray | None]:
    """`stored_pixels`, and bool [H, W] for where there is no data, or None if all pixels have some."""
    if others := further_channels(path):
        channels = [_own_pixels_and_gaps(each, (1,), frame)[0] for each in (path, *others)]
        if len({each.shape for each in channels}) > 1:
            raise UserError(f"{path} and its other channels' files differ in size. Replace or remove them.")
        return _with_gaps(np.concatenate(channels, -1), bands, path, None, None)
    return _own_pixels_and_gaps(path, bands, frame)


def _own_pixels_and_gaps(
    path: Path | str, bands: Sequence[int], frame: int
) -> tuple[np.ndarray, np.ndarray | None]:
    if is_scan(path):
        return _with_gaps(read_scan(path).slices[frame], bands, path, None, None)
    header = tiff.header_of(path)
    header = header and header.for_bands(bands)
    if header is not None and (not header.plain or _reads_alpha(header, bands)):
        require_small(path, header.size)
        pixels = upright(tiff.read_frame(path, header, frame, with_alpha=bool(bands)), header.orientation)
    else:
        with opened(path, page_of(header, frame)) as image:
            turn = orientation(image)
            pixels = upright(np.atleast_3d(pixels_of(path, image)), turn)
    masked = None if _reads_alpha(header, bands) else masked_pixels(Path(path))
    if masked is not None:
        masked = upright(masked, size_and_turn(path)[1])
    return _with_gaps(pixels, bands, path, header.no_data if header else None, masked)


def window_and_gaps(
    path: Path | str, header: tiff.Header, rows: range, columns: range, bands: Sequence[int]
) -> tuple[np.ndarray, np.ndarray | None]:
    """As `pixels_and_gaps`, for a part of a TIFF that is stored in pieces."""
    pixels = tiff.read_window(path, header, rows, columns, with_alpha=bool(bands))
    masked = None if _reads_alpha(header, bands) else masked_pixels(Path(path), (rows, columns))
    return _with_gaps(pixels, bands, path, header.no_data, masked)


def may_have_gaps(path: Path | str) -> bool:
    header = tiff.header_of(path)
    by_value = header is not None and (header.no_data is not None or header.dtype.kind == "f")
    return by_value or may_be_masked(Path(path))


def _reads_alpha(header: tiff.Header | None, bands: Sequence[int]) -> bool:
    """GDAL calls a fourth band alpha, whatever it holds, so `bands` may ask for it."""
    return header is not None and header.has_alpha and max(bands, default=0) > header.bands


def _with_gaps(
    pixels: np.ndarray, bands: Sequence[int], origin: object, no_data: float | None, masked: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    chosen = chosen_bands(pixels, bands, origin, no_data)
    gaps = masked
    if masked is not None:
        missing = np.uint8(0) if chosen.dtype == np.uint8 else np.float32("nan")
        chosen = np.where(masked[..., None], missing, chosen)
    if no_data is not None or pixels.dtype.kind == "f":
        with np.errstate(over="ignore"):
            by_value = (np.isnan(pixels) | (pixels == no_data if no_data is not None else False)).all(-1)
        gaps = by_value if masked is None else by_value | masked
    return np.ascontiguousarray(chosen), gaps if gaps is not None and gaps.any() else None


def pixels_of(path: Path | str, image: Image.Image) -> np.ndarray:
    if image.mode[0] in "IF":
        return np.asarray(image)
    if bit_depth(path, image) == 16:
        return deep_colours(path)
    if (image.format, image.mode, image.tell()) == ("PNG", "RGB", 0) and is_installed("imagecodecs"):
        return _png_colours(path)
    return np.asarray(image) if image.mode == "RGB" else np.asarray(image.convert("RGBA"))[..., :3]


def _png_colours(path: Path | str) -> np.ndarray:
    """In one call, outside Python's lock. Pillow takes that back every 8 KB, which stalls other readers."""
    import imagecodecs

    try:
        return imagecodecs.spng_decode(Path(path).read_bytes())
    except imagecodecs.SpngError as error:
        raise ValueError("it is truncated or damaged") from error


def chosen_bands(
    pixels: np.ndarray, bands: Sequence[int], origin: object, no_data: float | None = None
) -> np.ndarray:
    count = pixels.shape[-1]
    if bands and max(bands) > count:
        raise UserError(f"{origin} has no band {max(bands)}, only {count}. Correct the data's `bands`.")
    pixels = pixels[..., [band - 1 for band in bands]] if bands else pixels[..., :3]
    if no_data is None:
        return pixels
    if pixels.dtype == np.uint8:  # one band alone may well have that value
        return np.where((pixels == no_data).all(-1, keepdims=True), np.uint8(0), pixels)
    with np.errstate(over="ignore"):
        return np.where(pixels == no_data, np.float32("nan"), pixels)


def sampled_values(path: Path | str, bands: Sequence[int] = (), frame: int = 0) -> np.ndarray:
    header = tiff.header_of(path)
    if header is None or math.prod(header.size) <= MAX_PIXELS or not header.in_pieces:
        return sample_of(stored_pixels(path, bands, frame))
    spans = [
        [range(at, min(at + 64, side)) for at in range(0, side, ceil_div(side, 8))] for side in header.size
    ]
    windows = [window_and_gaps(path, header, rows, columns, bands)[0] for rows, columns in product(*spans)]
    return sample_of(np.concatenate([each.reshape(-1, 1, each.shape[-1]) for each in windows]))
