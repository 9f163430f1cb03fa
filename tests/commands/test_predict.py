"""`predict` and the Python API."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import t2s_jax
from t2s_jax.datasets.demo import draw_scene
from t2s_jax.evaluation.inference import Segmenter
from t2s_jax.ops.sizes import resize_image
from tests.data.files import save
from tests.support import STORED_RUN, error

IMAGE, LABEL = draw_scene("day_val", 0, dusk=False)
PREDICT = ("predict", "--checkpoint", STORED_RUN, "--output", "out")


@pytest.fixture(scope="module")
def segmenter():
    return t2s_jax.load(STORED_RUN)


def outputs():
    return sorted(path.relative_to("out").as_posix() for path in Path("out").rglob("*.png"))


def test_outputs(t2s, tmp_path):
    save(resize_image(IMAGE, (100, 200)), tmp_path / "a.png")
    t2s(*PREDICT, "--logits", "a.png")
    picture, logits = Image.open("out/a.png"), np.load("out/a.npy")
    assert (picture.mode, logits.shape, logits.dtype) == ("P", (100, 200, 7), np.float32)
    assert (np.asarray(picture) == logits.argmax(-1)).all() and Image.open("out/a_overlay.jpg").size == (
        200,
        100,
    )
    assert (np.asarray(picture.resize((128, 64))) == LABEL).mean() > 0.6
    t2s(*PREDICT, "--submission", "a.png")
    np.testing.assert_array_equal(
        Image.open("out/a.png"), np.array([7, 8, 11, 21, 23, 24, 26])[logits.argmax(-1)]
    )


def test_folders_clashes_and_a_bad_file(t2s, tmp_path):
    for name in ("in/a.png", "in/a.jpg", "in/sub/a.png", "other/A.png", "in/z.png"):
        save(IMAGE, tmp_path / name)
    Path("in/broken.png").write_text("no picture")
    assert t2s(*PREDICT, "in", "other/A.png", status=2).rstrip().splitlines()[-1].count("broken.png") >= 1
    assert outputs() == ["A_3.png", "a.png", "a_2.png", "sub/a.png", "z.png"]
    assert "overwrite an input" in t2s(*PREDICT[:-1], "in", "in", status=2)
    assert "not an earlier result" in t2s(*PREDICT[:-1], "in", "in/a.jpg", status=2)


def test_many_sizes_share_a_few_compiled_shapes(segmenter, monkeypatch):
    shapes, run = set(), Segmenter._run
    monkeypatch.setattr(Segmenter, "_run", lambda self, f, x, size: shapes.add(size) or run(self, f, x, size))
    for size in np.random.RandomState(0).randint(1, 300, (40, 2)).tolist():
        assert segmenter.segment(resize_image(IMAGE, size)).shape == tuple(size)
    assert len(shapes) <= 7


def test_flips_and_scales_are_averaged(segmenter):
    plain, mirrored = segmenter.logits(IMAGE), segmenter.logits(IMAGE[:, ::-1])[:, ::-1]
    assert error(segmenter.logits(IMAGE, flip=True), (plain + mirrored) / 2) < 1e-5
    large = segmenter.logits(IMAGE, scales=(2,))
    assert error(large, plain) > 0.01
    assert error(segmenter.logits(IMAGE, scales=(1, 2)), (plain + large) / 2) < 1e-5


def test_native_tiles_keep_the_scale_in_bounded_memory(segmenter):
    large = np.tile(IMAGE, (24, 8, 1))
    alone = segmenter.segment(IMAGE)
    tracemalloc.start()
    tiled = segmenter.segment(large, native=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (tiled[:48, :96] == alone[:48, :96]).all()
    assert peak < tiled.size * 7 * 4 / 4  # a quarter of all the logits


def test_the_api_imports_no_tensorflow():
    program = (
        "import sys, numpy; sys.modules['tensorflow'] = None; from t2s_jax import *;"
        "print(load(sys.argv[1]).segment(numpy.zeros((5, 9, 3), 'u1')).shape)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, STORED_RUN], text=True) == "(5, 9)\n"
