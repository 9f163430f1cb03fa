"""Images of more than 8 bits, of several bands, and of several pages."""

import cv2
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.errors import UserError
from t2s_jax.formats.images import tiff
from t2s_jax.formats.images.intensity import to_bytes
from t2s_jax.training.scales import with_measured_scales
from tests.data.files import save
from tests.data.test_layouts import opened
from tests.support import needs

PICTURE = np.random.RandomState(0).randint(0, 256, (40, 56, 3)).astype(np.uint8)


def written(root, pixels, name="a.tif", **options):
    root.mkdir(exist_ok=True)
    if name.endswith(".png"):
        cv2.imwrite(str(root / name), pixels[..., ::-1])
    else:
        tifffile.imwrite(root / name, pixels, **{"photometric": "rgb"} | options)
    return root


@pytest.mark.parametrize(
    ("white", "dtype", "name"),
    [
        (1023, "u2", "a.png"),
        (4095, "u2", "a.tif"),
        (16383, "i4", "a.tif"),
        (255, "u2", "a.png"),
        (255, "f8", "a.tif"),
    ],
)
def test_a_usual_depth_gives_the_8_bit_picture(white, dtype, name, tmp_path):
    written(tmp_path, np.rint(PICTURE * (white / 255)).astype(dtype), name)
    np.testing.assert_array_equal(opened(tmp_path, "target").stored(0).image, PICTURE)


def test_one_scale_serves_the_whole_data_set(tmp_path):
    written(written(tmp_path, PICTURE.astype("u2") * 16), PICTURE.astype("u2") * 4, "b.tif")
    bright, dark = (opened(tmp_path, "target").stored(i).image.mean() for i in (0, 1))
    assert bright / dark == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize(
    ("filler", "tagged"), [(-9999, False), (np.nan, False), (-3.4e38, False), (1.5, True)]
)
def test_missing_data_is_black_and_sets_no_scale(filler, tagged, tmp_path):
    pixels = PICTURE / np.float32(255)
    pixels[:10] = filler
    written(tmp_path, pixels, extratags=[(tiff.NO_DATA_TAG, "s", 0, str(filler))] * tagged)
    image = opened(tmp_path, "target").stored(0).image
    assert not image[:10].any() and (image[10:] == PICTURE[10:]).all()


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"planarconfig": "contig", "compression": "lzw"}, marks=needs("imagecodecs")),
        {"planarconfig": "separate"},
        {"imagej": True, "metadata": {"axes": "CYX"}},
    ],
)
def test_bands(options, tmp_path):
    five = np.dstack([PICTURE[..., ::-1], PICTURE[..., :2] // 2])
    stored = five if options.get("planarconfig") == "contig" else np.moveaxis(five, -1, 0)
    written(tmp_path, stored, photometric="minisblack", **options)
    assert "5 bands" in opened(tmp_path, "target").images.warnings()[0]
    np.testing.assert_array_equal(opened(tmp_path, "target", bands=(3, 2, 1)).stored(0).image, PICTURE)
    with pytest.raises(UserError, match="no band 6"):
        opened(tmp_path, "target", bands=6).stored(0)


def test_overviews_are_no_pages_and_each_page_needs_a_label(tmp_path):
    written(tmp_path / "images", PICTURE)
    written(tmp_path / "images", PICTURE[::2, ::2], append=True, subfiletype=1)
    save(np.tri(40, 56, dtype=np.uint8), tmp_path / "labels/a.png")
    assert opened(tmp_path).names == ["a"]
    written(tmp_path / "images", PICTURE[::-1], append=True)
    np.testing.assert_array_equal(opened(tmp_path, "target").stored(1).image, PICTURE[::-1])
    with pytest.raises(UserError, match="2 pages, but its label has 1"):
        opened(tmp_path)


@pytest.mark.parametrize("options", [{"tile": (16, 16)}, {"rowsperstrip": 7, "compression": "zlib"}])
@given(st.integers(0, 39), st.integers(0, 55), st.integers(1, 40))
def test_a_window_is_a_slice(options, tmp_path_factory, top, left, side):
    path = written(tmp_path_factory.mktemp("tiles"), PICTURE, **options) / "a.tif"
    window = tiff.read_window(
        path, tiff.header_of(path), range(40)[top : top + side], range(56)[left : left + side]
    )
    np.testing.assert_array_equal(window, PICTURE[top : top + side, left : left + side])


@given(st.lists(st.floats(width=32, allow_nan=False), min_size=2), st.floats(-1e6, 1e6), st.floats(1e-3, 1e6))
def test_scaling_keeps_the_order(values, black, span):
    assert (np.diff(to_bytes(np.sort(np.float32(values)), (black, black + span)).astype(int)) >= 0).all()


@pytest.mark.parametrize(("gain", "offset", "shared"), [(8, 0, True), (1, 30000, False)])
def test_domains_share_a_scale_if_it_suits_both(gain, offset, shared, tmp_path):
    deep = PICTURE.astype("u2")
    changes = {}
    for role, pixels in (
        ("source", deep * 16),
        ("target", deep * gain + offset),
        ("val", deep * gain // 2 + offset),
    ):
        save(np.tri(40, 56, dtype=np.uint8), tmp_path / role / "labels/a.png")
        changes[f"{role}.root"] = written(tmp_path / role / "images", pixels).parent
    config = load_config("custom", changes)
    config = with_measured_scales(config, open_datasets(config, ["source", "target", "val"]))
    assert config.source.scale == (0, 4095) and config.val.scale == config.target.scale
    assert config.target.scale == ((0, 4095) if shared else (30000, 30255))
