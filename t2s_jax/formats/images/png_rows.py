"""Writes a palette PNG a band of rows at a time, which Pillow cannot."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from t2s_jax.formats.sizes import Size


def saving_png(
    bands: Iterator[np.ndarray], path: Path, size: Size, palette: np.ndarray
) -> Iterator[np.ndarray]:
    """Passes the uint8 bands on. The file is whole once the last has been given."""
    packer = zlib.compressobj()
    rows_left = size[0]
    with path.open("wb") as file:

        def chunk(kind: bytes, content: bytes) -> None:
            file.write(struct.pack(">I", len(content)) + kind + content)
            file.write(struct.pack(">I", zlib.crc32(kind + content)))

        file.write(b"\x89PNG\r\n\x1a\n")
        chunk(b"IHDR", struct.pack(">2I5B", size[1], size[0], 8, 3, 0, 0, 0))
        chunk(b"PLTE", palette.tobytes())
        for band in bands:
            chunk(b"IDAT", packer.compress(np.pad(band, ((0, 0), (1, 0))).tobytes()))  # filter 0 on each row
            if not (rows_left := rows_left - len(band)):
                chunk(b"IDAT", packer.flush())
                chunk(b"IEND", b"")
                file.flush()
            yield band
