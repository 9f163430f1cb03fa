"""Georeference and missing data, from the image to its mask."""

import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from t2s_jax.formats import images
from t2s_jax.inference import writing
from tests.commands.test_predict import GEO_TAGS, IMAGE, PREDICT


@pytest.mark.parametrize("too_large", [False, True])
@pytest.mark.parametrize(("dtype", "no_data"), [("u1", 255), ("u1", 0), ("i2", -9999), ("f4", np.nan)])
def test_no_data_stays_no_data(dtype, no_data, too_large, t2s, monkeypatch):
    scene = np.tile(IMAGE, (5, 3, 1)).clip(1, 254).astype(dtype)
    scene[:40, 100:300], scene[90, 90, 0] = no_data, no_data
    tifffile.imwrite(
        "a.tif", scene, photometric="rgb", tile=(64, 64), extratags=[*GEO_TAGS, (42113, "s", 0, str(no_data))]
    )
    if too_large:
        monkeypatch.setattr(images, "MAX_PIXELS", 10**5)
        monkeypatch.setattr(writing, "BLOCK", 256)
    t2s(*PREDICT, "--native", "--config.val.scale=(0,255)", "a.tif")
    with tifffile.TiffFile("out/a.tif") as file:
        mask, declared = file.asarray(), file.pages[0].nodata
    assert declared == 255 and (mask[:40, 100:300] == 255).all() and (mask == 255).sum() == 40 * 200
    np.testing.assert_array_equal(Image.open("out/a.png"), mask)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_an_accented_name_keeps_its_bytes(encoding, t2s):
    name = "Réseau Géodésique Français|".encode(encoding)
    tifffile.imwrite("a.tif", IMAGE, extratags=[*GEO_TAGS[:2], (34737, "s", 0, name)])
    t2s(*PREDICT, "a.tif")
    assert name in Path("out/a.tif").read_bytes()


@pytest.mark.parametrize(
    ("image", "world", "results"), [("a.tif", "a.TFW", "a.tfw a.pgw"), ("a.jpg", "a.jgw", "a.pgw")]
)
def test_world_files_go_with_the_masks(image, world, results, t2s):
    Image.fromarray(IMAGE).save(image)
    Path(world).write_text(text := "0.5\n0\n0\n-0.5\n400000\n5000000\n")
    Path("a.prj").write_text("PROJCS")
    t2s(*PREDICT, image)
    assert {Path("out", name).read_text() for name in results.split()} == {text}
    assert Path("out/a.prj").read_text() == "PROJCS" and Path("out/a.tif").exists() == (image == "a.tif")


@pytest.mark.parametrize(("tag", "claim"), [("ImageWidth", 2 * 10**9), ("ImageLength", 500_000)])
def test_a_size_that_the_file_cannot_hold_is_refused(tag, claim, t2s):
    tifffile.imwrite("a.tif", np.zeros((256, 256), "u1"), tile=(256, 256), compression="zlib")
    with tifffile.TiffFile("a.tif") as file:
        place = file.pages[0].tags[tag].valueoffset
    with open("a.tif", "r+b") as file:
        file.seek(place)
        file.write(struct.pack("<I", claim))
    assert "a.tif: it claims to be" in t2s(*PREDICT, "a.tif", status=2)
