"""Writes logits into a .npy file a part at a time."""

from itertools import count
from pathlib import Path

import numpy as np

from t2s_jax.inference.tiles import Strips


def saving_block(strips: Strips, path: Path, top: int, left: int) -> Strips:
    """As `saving_logits`, into a file's middle. Through its memory map, a full disk would end the process."""
    whole = np.load(path, "r")
    rows = count(top)
    with path.open("r+b") as file:
        for strip in strips:
            for values, row in zip(strip, rows, strict=False):
                file.seek(whole.offset + row * whole.strides[0] + left * whole.strides[1])
                file.write(np.ascontiguousarray(values, "<f4").data)
            yield strip


def saving_logits(strips: Strips, path: Path, shape: tuple[int, ...]) -> Strips:
    """Passes the strips on, and appends each to a .npy file."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for strip in strips:
            file.write(np.ascontiguousarray(strip, "<f4").data)
            yield strip
