"""Seconds an image for a teacher and its small model, and for the small one's export. Use a quiet machine.

python -m benchmarks.distill_speed TEACHER SMALL MODEL.onnx IMAGE
"""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
import onnxruntime
from PIL import Image

import t2s_jax
from benchmarks.timing import seconds_of, show

REPEATS = 7


def _seconds(work: Callable[[], object]) -> float:
    work()
    return median(seconds_of(work) for _ in range(REPEATS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("teacher", "small", "onnx", "image"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    image = Image.open(arguments.image).convert("RGB")
    figures = {
        name: _seconds(partial(t2s_jax.load(vars(arguments)[name]).segment, np.asarray(image)))
        for name in ("teacher", "small")
    }
    session = onnxruntime.InferenceSession(arguments.onnx)
    frame = np.asarray(image.resize((640, 480)))[None]
    figures["ONNX Runtime, 640x480"] = _seconds(lambda: session.run(None, {"image": frame}))
    show("seconds", figures)


if __name__ == "__main__":
    main()
