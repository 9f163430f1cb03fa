"""`predict` and the Python API."""

import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from sklearn.metrics import f1_score, jaccard_score

import t2s_jax
from t2s_jax.datasets.demo import draw_scene
from t2s_jax.formats.images import decoding
from t2s_jax.formats.images.video import Video, video_writer
from t2s_jax.formats.sizes import resize_image
from tests.data.files import save
from tests.support import STORED_RUN, error, needs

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
    assert (np.asarray(Image.open("in/a.png")) == IMAGE).all()


def test_many_sizes_share_a_few_compiled_shapes(segmenter, monkeypatch):
    shapes, network = set(), segmenter._network
    monkeypatch.setattr(segmenter, "_network", lambda weights, x: shapes.add(x.shape) or network(weights, x))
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


@pytest.mark.slow
def test_the_api_imports_no_tensorflow():
    program = (
        "import sys, numpy; sys.modules['tensorflow'] = None; from t2s_jax import *;"
        "print(load(sys.argv[1]).segment(numpy.zeros((5, 9, 3), 'u1')).shape)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, STORED_RUN], text=True) == "(5, 9)\n"


FRAMES = [draw_scene("day_val", number, dusk=False)[0] for number in range(3)]
GEO_TAGS = [
    (33550, "d", 3, (0.5, 0.5, 0)),
    (33922, "d", 6, (0, 0, 0, 4e5, 5e6, 0)),
    (34737, "s", 0, "WGS 84|"),
]


@pytest.mark.parametrize("name", ["clip.tif", "clip.gif", "clip.png", "clip.mp4"])
def test_every_frame_is_segmented(name, t2s, segmenter):
    if name.endswith("mp4"):
        with video_writer(Path(name), 10) as append:
            list(map(append, FRAMES))
    else:
        save(FRAMES[0], Path(name), save_all=True, append_images=list(map(Image.fromarray, FRAMES[1:])))
    t2s(*PREDICT, name)
    assert outputs() == [f"clip/00000{number}.png" for number in range(3)]
    for output, frame in zip(outputs(), FRAMES, strict=True):
        assert (np.asarray(Image.open(f"out/{output}")) == segmenter.segment(frame)).mean() > 0.9
    if name.endswith("mp4"):
        overlay = Video(Path("out/clip_overlay.mp4"))
        assert (overlay.rate, len(list(overlay.frames()))) == (10, 3)
        Path("broken.mp4").write_bytes(Path(name).read_bytes()[:500])
        assert "broken.mp4" in t2s(*PREDICT, "broken.mp4", status=2)


@needs("rasterio")
@pytest.mark.parametrize("too_large", [False, True])
def test_a_geotiff_keeps_its_georeference(too_large, t2s, segmenter, monkeypatch):
    scene = np.tile(IMAGE, (5, 3, 1))
    tifffile.imwrite("scene.tif", scene.astype("u2") * 16, tile=(64, 64), extratags=GEO_TAGS)
    if too_large:
        monkeypatch.setattr(decoding, "MAX_PIXELS", 10**5)
        monkeypatch.setattr("t2s_jax.inference.predict.scene.BLOCK", 256)
    t2s(*PREDICT, "--native", "--logits", "--config.val.scale=(0,4080)", "scene.tif")
    with tifffile.TiffFile("out/scene.tif") as file:
        assert [file.pages[0].tags[code].value for code, *_ in GEO_TAGS] == [tag[3] for tag in GEO_TAGS]
        mask = file.asarray()
    assert (mask == np.asarray(Image.open("out/scene.png"))).all() and (
        mask == np.load("out/scene.npy").argmax(-1)
    ).all()
    assert (mask == segmenter.segment(scene, native=True)).all()
    assert Image.open("out/scene_overlay.jpg").size == (384, 320)
    assert "overwrite an input" in t2s(*PREDICT[:-1], ".", "scene.tif", status=2)


def test_deep_images_for_a_model_that_saw_none(t2s, segmenter):
    tifffile.imwrite("deep.tif", deep := np.rint(IMAGE * (4095 / 255)).astype("u2"))
    assert "0 to 4095" in t2s(*PREDICT, "--config.val.scale=auto", "deep.tif")
    np.testing.assert_array_equal(Image.open("out/deep.png"), segmenter.segment(IMAGE))
    with pytest.raises(ValueError, match=r"segmenter\.scale"):
        segmenter.segment(deep)
    scaled = t2s_jax.load(STORED_RUN, changes={"val.scale": (0, 4095)})
    np.testing.assert_array_equal(scaled.segment(deep), segmenter.segment(IMAGE))


def test_masks_score_as_their_model_does(t2s, segmenter):
    labels = [draw_scene("day_val", number, dusk=False)[1].clip(0, 5) for number in range(3)]
    for number, (image, label) in enumerate(zip(FRAMES, labels, strict=True)):
        save(image, Path(f"val/images/{number}.png"))
        save(label, Path(f"val/masks/{number}.png"))
    Path("val/classes.txt").write_text("\n".join(segmenter.classes))
    scores, masks = t2s_jax.evaluate(STORED_RUN, "val"), list(map(segmenter.segment, FRAMES))
    dice = f1_score(np.ravel(labels), np.ravel(masks), labels=range(7), average=None, zero_division=0)
    assert [each or 0 for each in scores["dice"].values()] == pytest.approx(100 * dice)
    assert scores["images"]["1.png"] == pytest.approx(
        100 * jaccard_score(labels[1].ravel(), masks[1].ravel(), average="macro")
    )
    t2s(*PREDICT, "val/images")
    assert "car (not in val)" in t2s("eval", "--predictions", "out", "--val", "val", "--output", "eval.json")
    of_masks = json.loads(Path("eval.json").read_text())
    assert all(of_masks[key] == scores[key] for key in ("miou", "iou", "dice", "images"))
    for number, label in enumerate(labels):  # a tool that leaves the road unpredicted gets no credit for it
        save(np.where(label, label, 255).astype("u1"), Path(f"other/{number}_pred.png"))
    t2s("eval", "--predictions", "other", "--val", "val", "--output", "eval.json")
    assert json.loads(Path("eval.json").read_text())["iou"]["road"] == 0
    Path("other/2_pred.png").unlink()
    assert "no mask for 1" in t2s("eval", "--predictions", "other", "--val", "val", status=2)
