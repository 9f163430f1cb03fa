"""Seconds an image for a teacher and its small model, and for the small one's export. Use a quiet machine.

python -m benchmarks.distill_speed TEACHER SMALL MODEL.onnx IMAGES

It also quantises the export's convolutions to int8, and gives the share of the pixels that keep their class.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np
import onnxruntime
from onnxruntime import quantization

import t2s_jax
from benchmarks.timing import seconds_of, show
from t2s_jax.arithmetic import thinned
from t2s_jax.formats.images.decoding import read_image
from t2s_jax.formats.sizes import resize_image

REPEATS = 7


def _seconds(work: Callable[[], object]) -> float:
    work()
    return median(seconds_of(work) for _ in range(REPEATS))


class _Calibration(quantization.CalibrationDataReader):
    def __init__(self, frames: list[np.ndarray]) -> None:
        self._frames = iter(frames)

    def get_next(self) -> dict[str, np.ndarray] | None:
        return next(({"image": frame} for frame in self._frames), None)


def _in_int8(model: str, frames: list[np.ndarray]) -> onnxruntime.InferenceSession:
    with tempfile.NamedTemporaryFile(suffix=".onnx") as file:
        quantization.quantize_static(
            model,
            file.name,
            _Calibration(frames),
            op_types_to_quantize=["Conv", "Relu", "MaxPool"],
            per_channel=True,
            reduce_range=True,
            activation_type=quantization.QuantType.QUInt8,
        )
        return onnxruntime.InferenceSession(file.name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("teacher", "small", "onnx", "images"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    images = list(map(read_image, thinned(sorted(Path(arguments.images).iterdir()), 2 * REPEATS)))
    figures = {
        name: _seconds(partial(t2s_jax.load(vars(arguments)[name]).segment, images[0]))
        for name in ("teacher", "small")
    }
    frames = [resize_image(image, (480, 640))[None] for image in images]
    sessions = {
        "float32": onnxruntime.InferenceSession(arguments.onnx),
        "int8": _in_int8(arguments.onnx, frames[::2]),
    }
    masks = []
    for name, session in sessions.items():
        figures[f"ONNX Runtime, 640x480, {name}"] = _seconds(partial(session.run, None, {"image": frames[0]}))
        masks.append([session.run(None, {"image": frame})[0].argmax(-1) for frame in frames[1::2]])
    show("seconds", figures)
    show("int8", {"share of the pixels that keep their class": float(np.equal(masks[0], masks[1]).mean())})


if __name__ == "__main__":
    main()
