"""Writes logits into a .npy file a part at a time."""

from pathlib import Path

import numpy as np

from t2s_jax.inference.tiles import Strips


def write_block(path: Path, top: int, left: int, block: np.ndarray) -> None:
    """Into a .npy file. Through its memory map, a full disk would end the process."""
    whole = np.load(path, "r")
    with path.open("r+b") as file:
        for row, values in enumerate(block, top):
            file.seek(whole.offset + row * whole.strides[0] + left * whole.strides[1])
            file.write(np.ascontiguousarray(values, "<f4").data)


def saving_logits(strips: Strips, path: Path, shape: tuple[int, ...]) -> Strips:
    """Passes the strips on, and appends each to a .npy file."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for strip in strips:
            file.write(np.ascontiguousarray(strip, "<f4").data)
            yield strip
