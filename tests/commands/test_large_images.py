"""Large images are seen at their objects' scale, and volumes and objects are measured."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from scipy import ndimage

import t2s_jax
from t2s_jax.adapting.proposal import propose
from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.demo import draw_scene
from t2s_jax.evaluation.by_volume import volume_scores
from t2s_jax.formats.images.spacing import Spacing
from t2s_jax.formats.images.windows import Window, reader_of
from t2s_jax.inference.predict.objects import Regions
from t2s_jax.inference.tiles import Tiled, joined
from t2s_jax.inference.zoom import ZoomFinder, memory_of
from tests.data.files import save, write_adapts_folders
from tests.support import STORED_ADAPTATION, STORED_RUN, needs

SCENE = draw_scene("dusk", 0, dusk=True)[0]


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def specks(seed, size, count, radius):
    """A noisy image with bright discs, and its label."""
    rng = np.random.RandomState(seed)
    centres = np.ones(size, bool)
    centres[tuple(rng.randint(0, size, (count, 2)).T)] = False
    label = (ndimage.distance_transform_edt(centres) <= radius).astype("u1")
    return (rng.randint(40, 80, (*size, 3)) + 120 * label[..., None]).astype("u1"), label


@given(arrays("u1", (9, 7), elements=st.sampled_from([0, 1, 2, 255])), st.integers(1, 9))
def test_strips_give_the_whole_masks_regions(mask, height):
    regions = Regions(background=0)
    for top in range(0, len(mask), height):
        regions.add(mask[top : top + height])
    expected = []
    for index in (1, 2):
        numbers, count = ndimage.label(mask == index, np.ones((3, 3)))
        places = [np.argwhere(numbers == each) for each in range(1, count + 1)]
        expected += [(index, len(each), *each.mean(0)[::-1]) for each in places]
    found = sorted(regions.result())
    np.testing.assert_allclose(found, sorted(np.round(expected, 2).tolist()), atol=0.011)


def test_no_seam_shows_where_tiles_disagree():
    image = np.tile(np.arange(70) / 30, (8, 1))
    tiled = Tiled((8, 70), reader_of(image), (8, 40), (8, 30), lambda x: np.full((8, 40, 1), x[0, 0]))
    blended = joined(tiled.strips(Window(0, 0, 8, 70)))
    assert blended.min() == 0 and blended.max() == 1 and np.diff(blended[0, :, 0]).max() < 0.11


def test_a_missed_lesion_shows_in_the_scores_by_volume():
    label = np.zeros((3, 20, 20), "u1")
    label[1, 5:10, 5:10] = 1
    shifted = volume_scores(label, np.roll(label, 2, 2), 3, Spacing(1, 0.5, "mm", 4))
    assert shifted[:, 1].tolist() == [60, 1] and np.isnan(shifted[:, 2]).all()
    missed = volume_scores(label[1:2], 0 * label[1:2], 2, None)
    assert missed[:, 1].tolist() == [0, pytest.approx(19 * 2**0.5)]


def test_the_zoom_follows_the_pixels_size_or_else_the_features(tmp_path):
    for seed in range(3):
        save(specks(seed, (256, 256), 60, 5)[0], tmp_path / f"{seed}.png")
    config = load_config("custom", {"target.root": tmp_path, "target.size": (256, 256)})
    memory = memory_of(open_dataset(config, "target"), ())

    def cells(crop):
        """Each is the sizes of the bright pieces in a quarter of the crop."""
        quarters = (crop[y : y + 112, x : x + 112, 0] > 120 for y in (0, 112) for x in (0, 112))
        sizes = (np.bincount(ndimage.label(each)[0].ravel())[1:] for each in quarters)
        return np.array([np.histogram(each, [0, 15, 45, 150, 500, 1e9])[0] for each in sizes], float)

    def zoom(image, spacing=None, memory=memory):
        return ZoomFinder(memory, cells).zoom((256, 256), image.shape[:2], reader_of(image), spacing)

    mosaic, enlarged = specks(5, (1024, 1024), 960, 5)[0], specks(5, (1024, 1024), 60, 20)[0]
    assert (zoom(mosaic), zoom(enlarged), zoom(mosaic[:240, :240])) == pytest.approx((1, 1 / 4, 256 / 240))
    assert zoom(mosaic, Spacing(30, 30, "mm"), memory._replace(metres=[0.01])) == pytest.approx(3)


def test_predict_takes_a_zoom_and_counts_objects(t2s):
    save(np.tile(SCENE, (2, 2, 1)), Path("in/=a.png"))
    words = ("predict", "--checkpoint", STORED_RUN, "in", "--output")
    assert "Zoom: 1 for 1 files" in t2s(*words, "out", "--zoom", "1", "--objects")
    mask = np.asarray(Image.open("out/=a.png"))
    np.testing.assert_array_equal(mask, t2s_jax.load(STORED_RUN).segment("in/=a.png", native=True))
    cars = [row for row in rows_of("out/objects.csv") if row["class"] == "car"]
    (summary,) = rows_of("out/summary.csv")
    assert sum(int(row["pixels"]) for row in cars) == int(summary["car"]) > 0
    assert (summary["zoom"], cars[0]["image"]) == ("1", "'=a.png")
    t2s(*words, "out")
    assert rows_of("out/summary.csv")[0]["zoom"] == "0.5" and not Path("out/objects.csv").exists()
    assert "zoom must be" in t2s(*words, "out", "--zoom", "0", status=2)


@needs("nibabel")
def test_a_volume_gets_a_volume_that_is_scored_whole(t2s):
    import nibabel

    affine = np.diag([-0.5, 0.5, 3, 1])
    slices = np.array([draw_scene("dusk", i, dusk=True)[0][..., 1] for i in range(3)])
    Path("val/images").mkdir(parents=True)
    nibabel.save(nibabel.Nifti1Image(slices.T, affine), "val/images/a.nii.gz")
    t2s("predict", "--checkpoint", STORED_RUN, "--output", "out", "val/images")
    volume = nibabel.load("out/a.nii.gz")
    assert volume.shape == slices.T.shape and (volume.affine == affine).all()
    np.testing.assert_array_equal(
        np.asarray(volume.dataobj)[..., 2].T, t2s_jax.load(STORED_RUN).segment(slices[2])
    )
    row = rows_of("out/summary.csv")[0]
    assert (float(row["road area"]), row["area_unit"]) == (int(row["road"]) / 4, "mm²")

    Path("val/labels").mkdir()
    shutil.copy("out/a.nii.gz", "val/labels")
    t2s(
        "eval",
        "--predictions",
        "out",
        "--config",
        STORED_RUN / "config.json",
        "--val",
        "val",
        "--output",
        "a.json",
    )
    scores = json.loads(Path("a.json").read_text())
    assert (scores["dice_by_image"]["road"], scores["hd95"]["road"], scores["hd95_unit"]) == (100, 0, "mm")


@pytest.mark.parametrize("tool", ["ilastik", "cellpose"])
def test_other_tools_masks_are_scored(tool, t2s):
    for seed in range(2):
        image, label = specks(seed, (64, 64), 9 + seed, 2)
        save(image, Path(f"val/images/{seed}.png"))
        save(label, Path(f"val/labels/{seed}.png"))
        mask = label + 1 if tool == "ilastik" else ndimage.label(label)[0].astype("u2")
        save(
            mask,
            Path("masks", f"{seed}_Simple Segmentation.png" if tool == "ilastik" else f"{seed}_cp_masks.png"),
        )
    t2s("eval", "--predictions", "masks", "--val", "val", "--output", "a.json")
    assert json.loads(Path("a.json").read_text())["miou"] == 100


@needs("rasterio")
@pytest.mark.parametrize("form", ["tif", "geojson"])
def test_an_image_beyond_the_limit_is_read_in_windows(form, tmp_path, monkeypatch):
    import tifffile

    monkeypatch.setattr("t2s_jax.formats.images.decoding.MAX_PIXELS", 5000)
    monkeypatch.setattr("t2s_jax.formats.masks.values.LARGEST_PART", (48, 48))
    image = specks(0, (96, 144), 9, 2)[0]
    label = np.zeros((96, 144), "u1")
    label[40:60, 30:100] = 1
    for kind in ("images", "labels"):
        (tmp_path / kind).mkdir()
    tifffile.imwrite(tmp_path / "images/a.tif", image, tile=(32, 32))
    if form == "tif":
        tifffile.imwrite(tmp_path / "labels/a.tif", label, tile=(32, 32))
    else:
        geometry = {"type": "Polygon", "coordinates": [[[30, 40], [100, 40], [100, 60], [30, 60], [30, 40]]]}
        feature = {"type": "Feature", "properties": {"class": "roof"}, "geometry": geometry}
        (tmp_path / "labels/a.geojson").write_text(
            json.dumps({"type": "FeatureCollection", "features": [feature]})
        )
    source = open_dataset(load_config("custom", {"source.root": tmp_path, "classes": "auto"}), "source")
    assert len(source) == 6 and source.census().pixels.sum(0).tolist() == [96 * 144 - 1400, 1400]
    np.testing.assert_equal(tuple(source.stored(4)), (image[48:, 48:96], label[48:, 48:96]))


def write_slice(path, pixels, position, series):
    from pydicom import Dataset, uid

    file = Dataset()
    file.set_pixel_data(pixels, "MONOCHROME2", 8)
    file.SOPClassUID = uid.MRImageStorage
    file.SeriesInstanceUID = series
    file.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    file.ImagePositionPatient = [10, 20, position]
    file.PixelSpacing = [0.5, 0.25]
    file.SliceThickness = 1
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    file.save_as(path, enforce_file_format=True)


@needs("pydicom")
@needs("nibabel")
def test_a_dicom_series_is_one_volume(t2s):
    import nibabel

    slices = [draw_scene("dusk", i, dusk=True)[0][..., 1].copy() for i in range(5)]
    places = [(6, "1.2"), (0, "1.2"), (3, "1.2"), (0, "1.3"), (0, "1.3")]
    for number, (pixels, place) in enumerate(zip(slices, places, strict=True)):
        write_slice(f"scans/{number}.dcm", pixels, *place)
    target = open_dataset(load_config("custom", {"target.root": "scans"}), "target")
    assert target.volumes() == [[1, 2, 0], [3, 4]] and target.spacing(0).through == 3

    assert "not evenly spaced" in t2s("predict", "--checkpoint", STORED_RUN, "--output", "out", "scans")
    (path,) = Path("out").glob("*.nii.gz")
    volume = nibabel.load(path)
    assert path.name == "1.series.nii.gz"
    np.testing.assert_allclose(volume.affine @ [4, 2, 1, 1], [-11, -21, 3, 1])
    np.testing.assert_array_equal(np.asarray(volume.dataobj)[..., 2].T, Image.open("out/0.png"))

    t2s("predict", "--checkpoint", STORED_RUN, "--output", "out", "--flip", "scans/0.dcm")
    assert not path.exists()


def test_adapt_cuts_one_large_image_of_rare_specks_into_tiles(tmp_path):
    image, label = specks(0, (1500, 2000), 8, 10)
    save(image, tmp_path / "images/a.jpg")
    save(label, tmp_path / "labels/a.png")
    config = (proposal := propose({"source": tmp_path}, "quick", {})).config
    assert label.mean() < 1e-3 and 1 <= config.source.size[0] / config.source.tile[0] <= 1.5
    assert len(proposal.datasets["source"]) > 12 and config.val.size == config.source.size


@pytest.mark.slow
def test_label_asks_and_paints_in_a_large_images_own_pixels(t2s, monkeypatch):
    monkeypatch.setattr("t2s_jax.labelling.pool._POINTS", 2000)
    write_adapts_folders(Path("scenes"))
    shutil.copytree(STORED_ADAPTATION, "run")
    path = save(np.tile(SCENE, (2, 2, 1)), Path("large/a.png"))
    labeller = t2s_jax.label("run", overrides={"target.root": "large", "target.tile": SCENE.shape[:2]})
    questions = [labeller.ask() for _ in range(6) if not labeller.answer(labeller.ask(), "sky")]
    assert max(each.x for each in questions) > SCENE.shape[1]
    labeller.paint(path, [(230, 110)], "car", radius=3)
    assert labeller.log.standing()[-1].points == ((230, 110),)
    segmenter = labeller.save()
    mask = segmenter.segment(path, zoom=segmenter.size[0] / len(SCENE))
    assert (mask[109:112, 229:232] == segmenter.classes.index("car")).all()


@pytest.mark.slow
def test_label_finds_the_zoom_of_another_target(monkeypatch):
    monkeypatch.setattr("t2s_jax.labelling.pool._POINTS", 2000)
    monkeypatch.setattr(ZoomFinder, "likeliest", lambda self, usual, *others: usual)
    write_adapts_folders(Path("scenes"))
    shutil.copytree(STORED_ADAPTATION, "run")
    path = save(np.tile(SCENE, (3, 3, 1)), Path("large/a.png"))
    zoom = t2s_jax.load("run").zoom_for(np.asarray(Image.open(path)))
    target = t2s_jax.label("run", overrides={"target.root": "large"}).target
    assert len(target.dataset) >= 9 and target.zoom == pytest.approx(zoom, rel=0.02)
