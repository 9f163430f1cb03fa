"""`predict`'s time beside its network's own, on a folder, a video and a scene. Run it on a quiet machine.

python -m benchmarks.predict_rate WORKDIR IMAGES [--count 200]
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from pathlib import Path

import jax
import numpy as np

import t2s_jax
from benchmarks.scene_memory import TILE, TILES_A_SIDE, write_scene
from benchmarks.timing import show
from t2s_jax.commands import cli
from t2s_jax.formats.images.decoding import read_image
from t2s_jax.formats.images.video import video_writer
from t2s_jax.formats.images.windows import windows_over
from t2s_jax.formats.sizes import resize_image
from t2s_jax.inference.input_plan import InputPlan
from t2s_jax.inference.scores import network_scores
from t2s_jax.models.network import build_model
from t2s_jax.ops import hardware
from t2s_jax.runtime import process
from t2s_jax.workdir.load import open_trained

FORMS = ("folder", "video", "scene")


def write_folder(folder: Path, originals: list[Path], count: int) -> None:
    for number, original in zip(range(count), cycle(originals)):
        (folder / f"{number}{original.suffix}").symlink_to(original.resolve())


def write_video(folder: Path, originals: list[Path], count: int) -> None:
    size = read_image(originals[0]).shape[:2]
    with video_writer(folder / "video.mp4", 25) as append:
        for original in islice(cycle(originals), count):
            append(resize_image(read_image(original), size))


def command_seconds(workdir: Path, write: Callable[[Path], None], *options: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        (inputs := Path(folder, "inputs")).mkdir()
        write(inputs)
        words = ["predict", f"--checkpoint={workdir}", f"--output={folder}/masks", *options, str(inputs)]
        start = time.perf_counter()
        assert not cli.main(words)
        return time.perf_counter() - start


def network_seconds(workdir: Path, calls: int = 40) -> float:
    """For one image that fills the model's size."""
    config, variables, *_ = open_trained(workdir)
    model = build_model(config)
    network = hardware.jit(lambda variables, images: network_scores(model, variables, images))
    arguments = jax.device_put((variables, np.zeros((1, *config.val.size, 3), np.float32)))
    network(*arguments).block_until_ready()
    start = time.perf_counter()
    for _ in range(calls):
        network(*arguments).block_until_ready()
    return (time.perf_counter() - start) / calls * (2 if InputPlan.of(config).mirror else 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("images", type=Path)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    arguments = parser.parse_args()
    process.configure()
    originals = sorted(arguments.images.iterdir())
    seconds = partial(command_seconds, arguments.workdir)
    start_up = min(seconds(partial(write_folder, originals=originals, count=1)) for _ in range(2))
    network = network_seconds(arguments.workdir)
    segmenter = t2s_jax.load(arguments.workdir)
    zoom = segmenter.zoom_for(read_image(originals[0]))
    tiles = windows_over((TILE * TILES_A_SIDE[0],) * 2, *segmenter.plan.tiling(zoom))
    forms: dict[str, tuple[Callable[[Path], None], int]] = {
        "folder": (partial(write_folder, originals=originals, count=1 + arguments.count), arguments.count),
        "video": (partial(write_video, originals=originals, count=1 + arguments.count), arguments.count),
        "scene": (
            lambda x: write_scene(x / "a.tif", read_image(originals[0]), TILES_A_SIDE[0]),
            len(tiles) - 1,
        ),
    }
    for form in arguments.forms:
        write, passes = forms[form]
        command = seconds(write, f"--zoom={zoom if form == 'scene' else 'auto'}") - start_up
        show(
            form, {"predict": command, "the network": passes * network, "ratio": command / (passes * network)}
        )


if __name__ == "__main__":
    main()
