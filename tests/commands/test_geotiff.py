"""Georeference and missing data, from the image to its mask."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from t2s_jax.datasets.demo import CLASSES
from t2s_jax.formats.images import decoding
from tests.commands.test_predict import GEO_TAGS, IMAGE, PREDICT
from tests.commands.test_predict_at_scale import summary
from tests.data.test_layouts import opened

rasterio = pytest.importorskip("rasterio")
CRS = rasterio.crs.CRS
WITHOUT_A_CODE = CRS.from_proj4("+proj=tmerc +lat_0=52 +lon_0=5.3 +k=1 +x_0=700 +y_0=900 +ellps=GRS80")


def write_map(path, crs, east, north, step, image=IMAGE, **options):
    height, width, bands = image.shape
    transform = rasterio.Affine(step, 0, east, 0, -step, north)
    with rasterio.open(
        path, "w", "GTiff", width, height, bands, crs, transform, image.dtype, **options
    ) as file:
        file.write(np.moveaxis(image, -1, 0))


def total_area(name):
    row = summary()[name]
    return sum(float(row[f"{each} area"]) for each in CLASSES), row["area_unit"]


@pytest.mark.parametrize("too_large", [False, True])
@pytest.mark.parametrize(("dtype", "no_data"), [("u1", 255), ("u1", 0), ("i2", -9999), ("f4", np.nan)])
def test_no_data_stays_no_data(dtype, no_data, too_large, t2s, monkeypatch):
    scene = np.tile(IMAGE, (5, 3, 1)).clip(1, 254).astype(dtype)
    scene[:40, 100:300], scene[90, 90, 0] = no_data, no_data
    tifffile.imwrite(
        "a.tif", scene, photometric="rgb", tile=(64, 64), extratags=[*GEO_TAGS, (42113, "s", 0, str(no_data))]
    )
    if too_large:
        monkeypatch.setattr(decoding, "MAX_PIXELS", 10**5)
        monkeypatch.setattr("t2s_jax.inference.predict.scene.BLOCK", 256)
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
    Path("a.prj").write_text(system := CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    t2s(*PREDICT, image)
    assert {Path("out", name).read_text() for name in results.split()} == {text}
    assert Path("out/a.prj").read_text() == system and Path("out/a.tif").exists() == (image == "a.tif")
    assert total_area(image) == (64 * 128 / 4, "m²")
    with rasterio.open("out/a.png") as mask:
        assert (mask.crs.to_epsg(), mask.xy(0, 0)) == (32633, (400_000, 5_000_000))


@pytest.mark.parametrize(("tag", "claim"), [("ImageWidth", 2 * 10**9), ("ImageLength", 500_000)])
def test_a_size_that_the_file_cannot_hold_is_refused(tag, claim, t2s):
    tifffile.imwrite("a.tif", np.zeros((256, 256), "u1"), tile=(256, 256), compression="zlib")
    with tifffile.TiffFile("a.tif") as file:
        place = file.pages[0].tags[tag].valueoffset
    with open("a.tif", "r+b") as file:
        file.seek(place)
        file.write(struct.pack("<I", claim))
    assert "a.tif: it claims to be" in t2s(*PREDICT, "a.tif", status=2)


@pytest.mark.parametrize("too_large", [False, True])
@pytest.mark.parametrize("kind", ["alpha", "internal mask", "mask file"])
def test_a_masked_pixel_has_no_data(kind, too_large, t2s, monkeypatch):
    scene = np.tile(IMAGE, (5, 3, 1))
    valid = np.full(scene.shape[:2], 255, "u1")
    valid[:40, 100:300] = 0
    tiled = {"tiled": True, "blockxsize": 64, "blockysize": 64, "photometric": "RGB"}
    if kind == "alpha":
        write_map("a.tif", "EPSG:32633", 5e5, 4e6, 2, np.dstack([scene, valid]), alpha="YES", **tiled)
    else:
        write_map("a.tif", "EPSG:32633", 5e5, 4e6, 2, scene, **tiled)
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "internal mask"),
            rasterio.open("a.tif", "r+") as file,
        ):
            file.write_mask(valid)
    if too_large:
        monkeypatch.setattr(decoding, "MAX_PIXELS", 10**5)
        monkeypatch.setattr("t2s_jax.inference.predict.scene.BLOCK", 256)
    t2s(*PREDICT, "a.tif")
    np.testing.assert_array_equal(np.asarray(Image.open("out/a.png")) == 255, valid == 0)
    assert total_area("a.tif") == (4 * (320 * 384 - 40 * 200), "m²")


@pytest.mark.parametrize(
    ("crs", "east", "north", "step", "square_metres"),
    [
        ("EPSG:3857", 0, 6_800_125, 1, 8192 * 0.3797),  # at 52° north a unit is about 0.616 m
        ("EPSG:4326", 5, 52, 1e-5, 8192 * 0.68678 * 1.11267),  # the metres in 0.00001° there
        ("EPSG:4326", -180, 90, 2.8125, 510.066e12),  # the whole Earth
        ("EPSG:2263", 1e6, 2e5, 1, 8192 * 0.3048**2),  # in feet
    ],
)
def test_areas_are_true(crs, east, north, step, square_metres, t2s):
    write_map("a.tif", crs, east, north, step)
    t2s(*PREDICT, "a.tif")
    assert total_area("a.tif") == (pytest.approx(square_metres, rel=5e-3), "m²")


def test_a_system_without_a_code_is_written_as_longitude_and_latitude(t2s):
    pytest.importorskip("pycocotools")
    Path("out").mkdir()
    write_map("out/a.tif", WITHOUT_A_CODE, 700, 900, 0.5)
    t2s(*PREDICT, "out/a.tif", "--format", "geojson")
    content = json.loads(Path("out/a.geojson").read_text())
    assert "crs" not in content
    assert content["features"][0]["geometry"]["coordinates"][0][0] == pytest.approx([5.3, 52], abs=1e-3)
    t2s(*PREDICT[:-1], "masks", "out/a.tif")
    np.testing.assert_array_equal(opened("out", classes=CLASSES).stored(0).label, Image.open("masks/a.png"))


def test_an_auxiliary_file_places_an_image(t2s):
    Image.fromarray(IMAGE).save("a.png")
    Path("a.png.aux.xml").write_text(
        "<PAMDataset><SRS>EPSG:32633</SRS><GeoTransform>5e5, 2, 0, 4e6, 0, -2</GeoTransform></PAMDataset>"
    )
    t2s(*PREDICT, "a.png")
    assert total_area("a.png") == (4 * 8192, "m²")
    with rasterio.open("out/a.png") as mask:
        assert (mask.crs.to_epsg(), mask.bounds.left) == (32633, 5e5)


@pytest.mark.parametrize("start", ["", "\ufeff"])
def test_a_world_file_alone_gives_no_unit(start, t2s):
    Image.fromarray(IMAGE).save("a.png")
    Path("a.pgw").write_text(f"{start}0,5\r\n0\r\n0\r\n-0,5\r\n10\r\n10\r\n")
    t2s(*PREDICT, "a.png")
    assert total_area("a.png") == (8192 / 4, "map units²")
    Path("a.pgw").write_text("0.5 0")
    assert "a.pgw must hold six numbers" in t2s(*PREDICT, "a.png", status=2)
