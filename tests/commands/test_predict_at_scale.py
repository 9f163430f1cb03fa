"""`predict` goes on where it stopped, measures, cleans up and writes other tools' files."""

import csv
import json
import shutil
import threading
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image
from scipy import ndimage
from scipy.special import softmax

import t2s_jax
from t2s_jax.datasets.demo import CLASSES, draw_scene
from t2s_jax.formats.images.georeference import georeference_of
from t2s_jax.inference.batching import Batcher
from t2s_jax.inference.cleaning import CleanUp
from t2s_jax.inference.predict import prelabels
from t2s_jax.inference.predict.writing import MaskWriter
from t2s_jax.runtime.threads import parallel_map
from tests.data.files import save, write_scenes
from tests.data.test_layouts import opened
from tests.support import STORED_RUN, needs

IMAGES = [draw_scene("dusk_val", number, dusk=True)[0] for number in range(4)]
PREDICT = ("predict", "--checkpoint", STORED_RUN, "--output", "out")
MASKS = arrays(
    "u1", array_shapes(min_dims=2, max_dims=2, max_side=14), elements=st.integers(0, 2), fill=st.nothing()
)
UTM = [
    (33550, "d", 3, (0.5, 0.25, 0)), (33922, "d", 6, (0, 0, 0, 500_000, 4_000_000, 0)),
    (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
]  # fmt: skip


@pytest.fixture(scope="module")
def segmenter():
    return t2s_jax.load(STORED_RUN)


def summary():
    with open("out/summary.csv", encoding="utf-8-sig", newline="") as file:
        return {row["image"]: row for row in csv.DictReader(file)}


@pytest.mark.slow
def test_only_what_is_new_or_changed_is_segmented(t2s, monkeypatch):
    done, write = [], MaskWriter.write
    monkeypatch.setattr(
        MaskWriter, "write", lambda self, path, *rest: done.append(path.stem) or write(self, path, *rest)
    )

    def segmented(*words):
        done.clear()
        return t2s(*PREDICT, "in", *words), sorted(done)

    for name, image in zip("abc", IMAGES, strict=False):
        save(image, Path(f"in/{name}.png"))
    assert "images a second" in segmented()[0] and segmented()[1] == []
    save(IMAGES[3], Path("in/b.png"))
    save(IMAGES[3], Path("in/d.png"))
    Path("out/c_overlay.jpg").unlink()
    corrected = save(IMAGES[0][..., 0] // 64, Path("out/a.png")).read_bytes()
    printed, names = segmented()
    assert names == [*"bcd"] and "out/a.png" in printed and Path("out/a.png").read_bytes() == corrected
    assert (
        list(summary()) == ["a.png", "b.png", "c.png", "d.png"]
        and summary()["b.png"]["sky"] == summary()["d.png"]["sky"]
    )
    for words in (["--overwrite"], ["--teacher"], ["--flip"], ["--config.inference.smallest_piece=9"]):
        assert segmented(*words)[1] == [*"abcd"]


@needs("rasterio")
def test_the_summary(t2s, segmenter):
    save(IMAGES[0], Path("in/=1+1, é.png"))
    tifffile.imwrite("in/map.tif", IMAGES[1], extratags=UTM)
    t2s(*PREDICT, "in", "--confidence", "--no-overlay")
    plain, on_map = summary()["'=1+1, é.png"], summary()["map.tif"]
    confidence = softmax(segmenter.logits(IMAGES[0]), -1).max(-1)
    assert float(plain["confidence"]) == pytest.approx(confidence.mean(), abs=1e-4)
    assert np.abs(np.asarray(Image.open("out/=1+1, é_confidence.png")) - 255 * confidence).max() < 0.51
    assert [int(plain[name]) for name in CLASSES] == np.bincount(
        segmenter.segment(IMAGES[0]).ravel(), minlength=7
    ).tolist()
    assert (plain["sky area"], float(on_map["sky area"])) == ("", int(on_map["sky"]) / 8)
    assert not list(Path("out").glob("*.jpg"))


@needs("rasterio")
def test_a_world_file_places_pixels_as_the_tags_do(tmp_path):
    tifffile.imwrite(tmp_path / "tags.tif", IMAGES[0], extratags=UTM)
    save(IMAGES[0], tmp_path / "world.png").with_suffix(".pgw").write_text(
        "0.5\n0\n0\n-0.25\n500000.25\n3999999.875"
    )
    for name in ("tags.tif", "world.png"):
        assert georeference_of(tmp_path / name).to_map(np.array([2, 4])).tolist() == [500_001, 3_999_999]


@needs("pycocotools", "rasterio")
@pytest.mark.parametrize("form", ["coco", "labelme", "geojson"])
def test_prelabels_go_straight_back_in(form, t2s, segmenter):
    save(IMAGES[0], Path("out/a.png"))
    holed = IMAGES[1].copy()
    holed[20:30, 40:60] = 0
    tifffile.imwrite("out/b.tif", holed, extratags=[*UTM, (42113, "s", 0, "0")])
    t2s(*PREDICT, "out", "--format", form)
    dataset = opened("out", classes=CLASSES)
    assert dataset.names == ["a", "b"] and (dataset.stored(1).label[20:30, 40:60] == 255).all()
    np.testing.assert_equal(
        [dataset.stored(i).label for i in (0, 1)], segmenter.segment(["out/a.png", "out/b.tif"])
    )
    if form == "geojson":
        content = json.loads(Path("out/b.geojson").read_text())
        assert content["crs"]["properties"]["name"].endswith("32633")
        assert content["features"][0]["geometry"]["coordinates"][0][0][0] >= 500_000


@needs("pycocotools")
@given(
    MASKS,
    st.sampled_from(["coco", "labelme", "geojson"]),
    st.sampled_from(["background", "soil"]),
    st.booleans(),
)
def test_any_mask_is_read_back(tmp_path_factory, mask, form, first, framed):
    folder, classes = tmp_path_factory.mktemp("back"), (first, "crop", "weed")
    mask = np.pad(mask, 1, constant_values=1) if framed else mask
    save(np.resize(IMAGES[0], (*mask.shape, 3)), folder / "images/a.jpg")
    with (folder / "a.json").open("w") as file:
        if form == "coco":
            prelabels.write_coco(file, [("a.jpg", classes, prelabels.coco_part(mask, classes))])
        elif form == "labelme":
            json.dump(prelabels.as_labelme(mask, classes, "images/a.jpg"), file)
        else:
            json.dump(prelabels.as_geojson(mask, classes, np.zeros((256, 3), np.uint8), None), file)
    np.testing.assert_array_equal(opened(folder, classes=classes).stored(0).label, mask)


def test_clean_up_tells_pieces_from_holes():
    mask = np.zeros((9, 12), "u1")
    mask[:6, :6], mask[2, 2], mask[0, 3], mask[7, 9:11] = 1, 0, 0, 1

    def changed(*settings):
        return np.argwhere(CleanUp(*settings, background=0)(mask) != mask).tolist()

    assert (changed(3, 0), changed(2, 0), changed(0, 9), changed(0, 1)) == (
        [[7, 9], [7, 10]],
        [],
        [[2, 2]],
        [],
    )


@given(MASKS, st.integers(2, 9))
def test_clean_up_leaves_no_small_piece_and_touches_no_large_one(mask, smallest):
    def sizes(mask):
        regions = [ndimage.label(mask == value, np.ones((3, 3)))[0] for value in range(3)]
        return sum(np.bincount(each.ravel())[each] * (each > 0) for each in regions)

    cleaned, large = CleanUp(smallest)(mask), sizes(mask) >= smallest
    assert (cleaned == mask)[large].all() and (sizes(cleaned).min() >= smallest or not large.any())


@pytest.mark.slow
def test_eval_scores_the_cleaned_masks_that_predict_writes(t2s):
    write_scenes(Path("val"), "dusk_val", 3)
    cleaning = ("--config.inference.smallest_piece=150", "--config.inference.smallest_hole=30")
    t2s(*PREDICT, "val/images", *cleaning)
    t2s("eval", "--predictions", "out", "--val", "val", "--output", "masks.json")
    t2s("eval", "--checkpoint", STORED_RUN, "--val", "val", "--output", "model.json", *cleaning)
    masks, model = (json.loads(Path(name).read_text())["miou"] for name in ("masks.json", "model.json"))
    assert masks == pytest.approx(model, abs=1e-6) != t2s_jax.evaluate(STORED_RUN, "val")["miou"]


def test_waiting_images_share_full_batches():
    batcher, batches, all_wait = Batcher(4, 1, threading.Event()), [], threading.Barrier(9)

    def network(images):
        batches.append(images.shape)
        while len(batches) == 1 and sum(map(len, batcher._waiting.values())) + len(np.unique(images)) < 9:
            pass
        return jnp.negative(images)

    def segment(number):
        all_wait.wait()
        return batcher(network, np.full((1, 2, 3, 3), number))[0, 0, 0, 0]

    assert list(parallel_map(segment, range(9), workers=9)) == [-number for number in range(9)]
    assert batches == [(4, 2, 3, 3)] * 3


def test_a_segmenter_takes_what_a_service_has(segmenter, tmp_path):
    image, grey = IMAGES[0], IMAGES[0][..., 0]
    (exif := Image.Exif())[0x0112] = 6
    path = save(np.rot90(image), tmp_path / "a.png", exif=exif)
    given = [
        path,
        str(path),
        Image.open(path),
        Image.fromarray(image).convert("RGBA"),
        np.dstack([image, grey]),
    ]
    np.testing.assert_equal(segmenter.segment(given), [segmenter.segment(image)] * 5)
    np.testing.assert_equal(
        segmenter.segment([grey, Image.fromarray(grey)]), [segmenter.segment(np.dstack([grey] * 3))] * 2
    )
    with pytest.raises(t2s_jax.UserError, match="lost"):
        segmenter.segment(tmp_path / "lost.png")
    with pytest.raises(t2s_jax.UserError, match="by ONNX Runtime"):
        t2s_jax.load(shutil.copy(path, tmp_path / "model.onnx"))
