"""`predict`'s time and peak memory on a tiled TIFF of a gigapixel, and on one of a tenth of that.

python -m benchmarks.scene_memory WORKDIR IMAGE --zoom 0.1
"""

import argparse
import os
import subprocess
import sys
import tempfile
from itertools import repeat
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from benchmarks.timing import show

TILE = 512
TILES_A_SIDE = (20, 63)


def write_scene(path: Path, image: Path, tiles: int) -> None:
    tile = imagecodecs.zlib_encode(
        np.asarray(Image.open(image).convert("RGB").resize((TILE, TILE))).tobytes()
    )
    shape = (tiles * TILE, tiles * TILE, 3)
    settings = {"tile": (TILE, TILE), "compression": "zlib", "photometric": "rgb", "bigtiff": True}
    tifffile.imwrite(path, repeat(tile, tiles**2), shape=shape, dtype="u1", **settings)  # type: ignore[arg-type]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir")
    parser.add_argument("image", type=Path)
    parser.add_argument("--zoom", default="auto")
    arguments = parser.parse_args()
    for tiles in TILES_A_SIDE:
        with tempfile.TemporaryDirectory() as folder:
            write_scene(scene := Path(folder, "scene.tif"), arguments.image, tiles)
            words = ["predict", "--checkpoint", arguments.workdir, "--zoom", arguments.zoom]
            process = subprocess.Popen(
                [sys.executable, "launch.py", *words, "--output", f"{folder}/out", scene]
            )
            _, status, usage = os.wait4(process.pid, 0)
        assert not status
        figures = {
            "processor seconds": usage.ru_utime + usage.ru_stime,
            "peak GB": usage.ru_maxrss * 1024 / 1e9,
        }
        show(f"{(tiles * TILE) ** 2 / 1e6:.0f} megapixels", figures)


if __name__ == "__main__":
    main()
