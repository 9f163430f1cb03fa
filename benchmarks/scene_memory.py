"""Time and peak memory on a tiled TIFF of a gigapixel, and on a tenth of that. It repeats one image.

python -m benchmarks.scene_memory IMAGE --checkpoint WORKDIR --zoom 0.1    # of `predict`
python -m benchmarks.scene_memory IMAGE --label MASK                       # of `adapt`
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
from t2s_jax.formats.sizes import centred_resize

TILE = 512
TILES_A_SIDE = (20, 63)


def write_scene(path: Path, pixels: np.ndarray, tiles: int) -> None:
    tile = imagecodecs.zlib_encode(centred_resize(pixels, (TILE, TILE)).tobytes())
    shape = (tiles * TILE, tiles * TILE, *pixels.shape[2:])
    settings = {"tile": (TILE, TILE), "compression": "zlib", "bigtiff": True}
    path.parent.mkdir(exist_ok=True)
    tifffile.imwrite(path, repeat(tile, tiles**2), shape=shape, dtype="u1", **settings)  # type: ignore[arg-type]


def command_in(folder: Path, arguments: argparse.Namespace, tiles: int) -> list[str]:
    write_scene(folder / "images/scene.tif", np.asarray(Image.open(arguments.image).convert("RGB")), tiles)
    if arguments.checkpoint:
        options = ["--checkpoint", arguments.checkpoint, "--zoom", arguments.zoom]
        return ["predict", *options, "--output", f"{folder}/out", f"{folder}/images"]
    write_scene(folder / "labels/scene.tif", np.asarray(Image.open(arguments.label)), tiles)
    return ["adapt", str(folder), "--effort", "quick", "--workdir", f"{folder}/run"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", type=Path)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("--checkpoint")
    what.add_argument("--label", type=Path)
    parser.add_argument("--zoom", default="auto")
    parser.add_argument(
        "--tiles", nargs="+", type=int, default=TILES_A_SIDE, help="of 512 pixels, along a side"
    )
    arguments = parser.parse_args()
    for tiles in arguments.tiles:
        with tempfile.TemporaryDirectory() as folder:
            words = command_in(Path(folder), arguments, tiles)
            _, status, usage = os.wait4(subprocess.Popen([sys.executable, "launch.py", *words]).pid, 0)
        assert not status
        figures = {
            "processor seconds": usage.ru_utime + usage.ru_stime,
            "peak GB": usage.ru_maxrss * 1024 / 1e9,
        }
        show(f"{(tiles * TILE) ** 2 / 1e6:.0f} megapixels", figures)


if __name__ == "__main__":
    main()
