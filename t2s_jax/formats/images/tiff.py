"""What Pillow cannot do with a TIFF: more than 8 bits, many bands, stacks, windows and georeference."""

import logging
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.arithmetic import ceil_div
from t2s_jax.errors import UserError
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.formats.images.tiff_layout import layout_of, spacing_in
from t2s_jax.formats.sizes import Size
from t2s_jax.packages import MissingPackage, is_installed, require

MOST_PAGES, MOST_BYTES = 100_000, 2**31
"""Of a file; of what is decoded at once."""
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
NO_DATA_TAG = 42113
ORIENTATION_TAG = 274
WHITE_IS_ZERO = 0
GREY = 1
_PALETTE = 3
_UNCOMPRESSED = 1
_PILLOWS_CODECS = (_UNCOMPRESSED, 2, 3, 4, 5, 6, 7, 8, 32773, 32946)
_MOST_SIDE = 2**19

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # its errors are raised as well


class Header(NamedTuple):
    frames: list[tuple[int, ...]]
    """As in `Layout`."""
    size: Size
    bands: int
    """Without alpha."""
    dtype: np.dtype
    plain: bool
    """An ordinary picture of up to 8 bits, which Pillow reads."""
    in_pieces: bool
    """Stored in tiles or strips that are small enough to be read as windows."""
    no_data: float | None
    orientation: int
    geo_tags: list[tuple[Any, ...]]
    inverted: bool = False
    """Whether 0 is white, in a file of 8 bits or more. Reading turns such values round."""
    has_alpha: bool = False
    has_mask: bool = False
    """Whether a further page says which pixels hold data."""
    planes: str = "pages"
    """As in `Layout`."""
    spacing: Spacing | None = None
    palette: list[tuple[int, ...]] | None = None

    def for_bands(self, bands: Sequence[int]) -> "Header":
        """Pages of one band are slices, unless `bands` asks for more. Then they are one picture's bands."""
        if self.bands > 1 or not 1 < max(bands, default=1) <= len(self.frames):
            return self
        pages = tuple(page for (page,) in self.frames)
        return self._replace(frames=[pages], bands=len(pages), plain=False, in_pieces=False)


def header_of(path: Path | str) -> Header | None:
    """None for a file of another format."""
    try:
        with open(path, "rb") as file:
            is_tiff = file.read(4) in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
            state = os.fstat(file.fileno())
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error}. Replace or remove the file.") from error
    return _header(str(path), state.st_ctime_ns, state.st_size) if is_tiff else None


def read_frame(path: Path | str, header: Header, frame: int, with_alpha: bool = False) -> np.ndarray:
    """[H, W, bands], as stored."""
    with _opened(path) as file:
        if header.planes == "rows":
            return file.asarray()
        pages = [
            file.pages[index if header.planes == "pages" else 0].aspage() for index in header.frames[frame]
        ]
        if sum(page.nbytes for page in pages) > MOST_BYTES:
            raise ValueError(f"it would take more than {MOST_BYTES // 2**30} GB in memory")
        if header.planes == "contiguous":
            planes = [_contiguous_plane(file, index) for index in header.frames[frame]]
        else:
            planes = [page.asarray(squeeze=False) for page in pages]
        pixels = np.concatenate(list(map(_bands_last, planes)), -1)[
            ..., : None if with_alpha else header.bands
        ]
        return ~pixels if pages[0].photometric == WHITE_IS_ZERO and pixels.dtype.kind == "u" else pixels


def read_window(
    path: Path | str, header: Header, rows: range, columns: range, with_alpha: bool = False
) -> np.ndarray:
    """A part of the first frame, for which only the tiles that it touches are decoded."""
    with _opened(path) as file:
        page = file.pages[header.frames[0][0]].aspage()
        planes, _, height, width, samples = page.shaped
        high, wide = _piece_size(page)
        down = math.ceil(height / high)
        across = math.ceil(width / wide)
        window = np.zeros((planes, 1, len(rows), len(columns), samples), header.dtype)
        if header.no_data is not None:  # a tile that is left out
            window[:] = page.nodata
        touched = (
            range(span.start // side, ceil_div(span.stop, side))
            for span, side in ((rows, high), (columns, wide))
        )
        for plane, i, j in product(range(planes), *touched):
            top = i * high - rows.start
            left = j * wide - columns.start
            index = (plane * down + i) * across + j
            if page.databytecounts[index]:
                file.filehandle.seek(page.dataoffsets[index])
                raw = file.filehandle.read(page.databytecounts[index])
                piece = page.decode(raw, index, jpegtables=page.jpegtables)[0][0]
                piece = piece[max(-top, 0) : len(rows) - top, max(-left, 0) : len(columns) - left]
                window[plane, 0, max(top, 0) :, max(left, 0) :][: len(piece), : piece.shape[1]] = piece
        return _bands_last(window)[..., : None if with_alpha else header.bands]


def write_mask(
    path: Path, bands: Iterator[np.ndarray], size: Size, palette: np.ndarray, geo_tags: list[Any]
) -> None:
    """`bands` of rows are uint8, and all but the last are a multiple of 256 high."""
    import tifffile

    tiles = (
        band[top : top + 256, left : left + 256]
        for band in bands
        for top in range(0, len(band), 256)
        for left in range(0, size[1], 256)
    )
    tifffile.imwrite(
        path, tiles, shape=size, dtype="u1", tile=(256, 256), compression="zlib", photometric="palette",
        colormap=palette.T.astype("u2") * 257, extratags=geo_tags, metadata=None,
        bigtiff=math.prod(size) > 2**32,
    )  # fmt: skip


@contextmanager
def _opened(path: Path | str) -> Iterator[Any]:
    require("Reading TIFF files", "tifffile")
    import tifffile

    try:
        with tifffile.TiffFile(path) as file:
            yield file
    except Exception as error:  # each codec has errors of its own
        if "imagecodecs" in str(error) and not is_installed("imagecodecs"):
            raise MissingPackage(f"The compression of {path}", "imagecodecs") from error
        raise UserError(f"Cannot read {path}: {error}. Replace or remove the file.") from error


@lru_cache(maxsize=64)
def _header(path: str, *state: int) -> Header:
    with _opened(path) as file:
        _require_all_pages(file)
        frames, planes = layout_of(file)
        page = file.pages[frames[0][0]].aspage()
        bands = (page.samplesperpixel - sum(extra > 0 for extra in page.extrasamples)) * len(frames[0])
        grey = page.photometric in (WHITE_IS_ZERO, GREY)
        odd_bands = bands > 1 if grey else 0 in page.extrasamples or len(frames[0]) > 1
        odd_codec = page.compression not in _PILLOWS_CODECS or (file.is_bigtiff and file.byteorder == ">")
        _require_whole(page, file.filehandle.size)
        _require_whole(file.pages[-1].aspage(), file.filehandle.size)
        no_data = page.tags.valueof(NO_DATA_TAG)
        header = Header(
            frames,
            (page.imagelength, page.imagewidth),
            bands,
            np.dtype(page.dtype),
            plain=page.dtype in (bool, np.uint8)
            and not odd_bands
            and not (odd_codec and page.photometric != _PALETTE),
            in_pieces=len(frames[0]) == 1 and math.prod(_piece_size(page)) <= 2**24,
            no_data=None if no_data is None else float(no_data.replace(",", ".")),
            orientation=int(page.tags.valueof(ORIENTATION_TAG, 1)),
            geo_tags=[_copied(tag, file.filehandle) for tag in page.tags if tag.code in GEO_TAGS],
            inverted=page.photometric == WHITE_IS_ZERO and page.bitspersample >= 8 and page.dtype.kind == "u",
            has_alpha=any(page.extrasamples),
            has_mask=len(frames) == 1 and any(each.aspage().is_mask for each in file.pages[1:]),
            planes=planes,
            spacing=spacing_in(file),
            palette=_palette(page),
        )
        if planes != "pages":
            header = header._replace(plain=False, in_pieces=False)
        if planes == "rows":
            header = header._replace(size=file.series[0].shape[:2], bands=file.series[0].shape[2])
        if not header.plain and page.compression != _UNCOMPRESSED and not is_installed("imagecodecs"):
            next(page.segments(maxworkers=1), None)  # a missing codec then shows before any long work
        return header


def _require_all_pages(file: Any) -> None:
    """tifffile gives the pages that it can reach, and only logs that there should be more."""
    pages = len(file.pages)
    if pages > MOST_PAGES:
        raise ValueError(f"it has more than {MOST_PAGES} pages")
    file.filehandle.seek(file.pages.next_page_offset)
    next_page = file.filehandle.read(file.tiff.offsetsize)
    if any(next_page) or len(next_page) < file.tiff.offsetsize:
        raise ValueError(f"it is cut short after page {pages}")
    stated = (file.imagej_metadata or {}).get("images", 1)
    first = file.pages.first
    follow_one_header = pages == 1 and first.is_contiguous
    if pages < stated and not (
        follow_one_header and first.dataoffsets[0] + stated * first.nbytes <= file.filehandle.size
    ):
        raise ValueError(f"it is cut short: ImageJ saved {stated} slices in it")


def _require_whole(page: Any, file_size: int) -> None:
    """A damaged header can claim any size."""
    size = (page.imagelength, page.imagewidth)
    (high, wide) = _piece_size(page)
    if max(size) > _MOST_SIDE:
        raise ValueError(f"it claims to be {size[1]}x{size[0]}, and a side may be at most {_MOST_SIDE}")
    if len(page.dataoffsets) < ceil_div(size[0], high) * ceil_div(size[1], wide):
        raise ValueError(f"it claims to be {size[1]}x{size[0]}, but holds only a part of that")
    if (np.add(page.dataoffsets, page.databytecounts) > file_size).any():
        raise ValueError("it is cut short")


def _copied(tag: Any, file: Any) -> tuple[Any, ...]:
    """Text keeps its bytes: it need not be ASCII, and GeoTIFF's keys point into it."""
    if not isinstance(tag.value, str | bytes):
        return tag.code, tag.dtype, tag.count, tag.value, True
    file.seek(tag.valueoffset)
    return tag.code, tag.dtype, tag.count, file.read(tag.count), True


def _palette(page: Any) -> list[tuple[int, ...]] | None:
    if page.photometric != _PALETTE or page.dtype != np.uint8:
        return None
    return list(map(tuple, (page.colormap.T >> 8).tolist()))


def _contiguous_plane(file: Any, index: int) -> np.ndarray:
    page = file.pages.first
    file.filehandle.seek(page.dataoffsets[0] + index * page.nbytes)
    return file.filehandle.read_array(file.byteorder + page.dtype.char, page.size).reshape(page.shaped)


def _piece_size(page: Any) -> Size:
    if page.is_tiled:
        return page.tilelength, page.tilewidth
    return min(page.rowsperstrip or page.imagelength, page.imagelength), page.imagewidth


def _bands_last(shaped: np.ndarray) -> np.ndarray:
    """From tifffile's [planes, depth, H, W, samples]."""
    return np.moveaxis(shaped[:, 0], 0, 2).reshape(*shaped.shape[2:4], -1)
