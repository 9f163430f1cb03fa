"""Where the data settles a question it is settled. Elsewhere the message names the setting that does."""

import base64
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from t2s_jax.adapting.proposal import propose
from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_dataset, usable_census
from t2s_jax.datasets.sides import twin_classes
from t2s_jax.errors import UserError
from t2s_jax.inference.predict.prelabels import as_labelme, coco_part, write_coco
from t2s_jax.workdir.provenance import changes, contents_of
from tests.data.files import save, write_scenes, write_sided
from tests.data.test_layouts import assert_holds, mask, opened, photograph, write
from tests.support import MICRO, flags, needs

SQUARE = [[25, 25], [75, 25], [75, 75], [25, 75]]


def with_images(root, count):
    for number in range(count):
        save(photograph(number), root / f"{number}.png")
    return root


def write_json(path, content):
    path.write_text(json.dumps(content))
    return path.parent


def coco_of(root, count, outlined):
    images = [{"id": i, "file_name": f"{i}.png", "height": 32, "width": 48} for i in range(count)]
    outlines = [
        {"image_id": i, "category_id": 1, "segmentation": [[0, 0, 8 + i, 0, 8 + i, 8, 0, 8]]}
        for i in range(outlined)
    ]
    content = {"images": images, "annotations": outlines, "categories": [{"id": 1, "name": "object"}]}
    return write_json(with_images(root, count) / "coco.json", content)


def test_predictions_that_fit_two_readings_need_values(t2s):
    write(Path("val"), "images/{}.png", "")
    for number in (1, 2, 11):
        save(1 - mask(number), Path(f"val/labels/{number}.png"))
        save(mask(number), Path(f"masks/{number}.png"))
    words = ("eval", "--predictions", "masks", "--val", "val", "--config.classes=background,object")
    words += ("--config.val.label_map=((0, 1), (1, 0))", "--output", "scores.json")
    assert "--values indices" in t2s(*words, status=2)
    for values, score in (("indices", 100), ("val", 0)):
        t2s(*words, "--values", values)
        assert json.loads(Path("scores.json").read_text())["miou"] == score


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("classes.txt", "background\nleaves", r"label_map: \(\('leaves', 1\),\)"),
        ("classes.txt", "soil\ncrop\nweed", "Spell them alike"),
        ("classes.txt", "", "is empty"),
        ("classes.json", '{"names": [', "Cannot read"),
    ],
)
def test_a_class_file_is_never_passed_over(name, content, message, tmp_path):
    (write(tmp_path, "images/{}.png", "labels/{}.png") / name).write_text(content)
    with pytest.raises(UserError, match=message):
        opened(tmp_path, classes="background,leaf")
    assert_holds(opened(tmp_path, classes="background,leaf", label_map=((0, 0), (255, 1))))


@pytest.mark.parametrize(
    ("split", "is_refused"), [("trian", 1), ("vla", 1), ("", 1), ("holdout", 0), ("test_2", 0)]
)
def test_a_misspelt_split(split, is_refused, tmp_path):
    write(tmp_path, "images/{}.png", "labels/{}.png")
    (listed := tmp_path / "list.csv").write_text(f"image,split\n1.png,train\n2.png,Train\n11.png,{split}\n")
    if is_refused:
        with pytest.raises(UserError, match=r"the row 11\.png"):
            opened(tmp_path, list=listed)
    else:
        assert opened(tmp_path, list=listed).names == ["1", "2"]


@needs("pycocotools")
def test_many_images_without_outlines_need_a_word(tmp_path):
    assert len(opened(coco_of(tmp_path / "few", 10, 9))) == 10
    root = coco_of(tmp_path / "many", 10, 4)
    with pytest.raises(UserError, match=r"6 of 10 images have no outline.*without_outlines"):
        opened(root)
    assert [len(opened(root, without_outlines=each)) for each in ("background", "unlabelled")] == [10, 4]
    with (root / "coco.json").open("w") as file:  # the model has looked at each of these
        classes = ("background", "object")
        write_coco(file, [(f"{i}.png", classes, coco_part(mask(1) * (i < 2), classes)) for i in range(10)])
    assert len(opened(root)) == 10


@needs("pycocotools")
def test_a_box_among_outlines_is_ignored(tmp_path):
    content = json.loads((coco_of(tmp_path, 2, 2) / "coco.json").read_text())
    content["annotations"].append({"image_id": 0, "category_id": 1, "bbox": [4, 4, 10, 10]})
    label = opened(write_json(tmp_path / "coco.json", content)).stored(0).label
    assert ((label == 1).sum(), (label == 255).sum()) == (64, 100 - 16)


@needs("pycocotools")
def test_swapped_names_under_one_annotation_file_are_a_change(tmp_path):
    before = contents_of(opened(coco_of(tmp_path, 3, 3)))
    for old, new in ("0x", "10", "x1"):
        (tmp_path / f"{old}.png").rename(tmp_path / f"{new}.png")
    assert changes("source", before, contents_of(opened(tmp_path))) == ["source: 2 images have changed: 0, 1"]
    of_a_release = {name: digests[:2] for name, digests in contents_of(opened(tmp_path)).items()}
    assert not changes("source", of_a_release, contents_of(opened(tmp_path)))


def test_every_copy_in_val_is_named(tmp_path):
    source, val = write_scenes(tmp_path / "source", "day", 30), write_scenes(tmp_path / "val", "dusk_val", 20)
    shutil.copy(source / "images/7.png", val / "images/13.png")
    save(Image.open(source / "images/21.png"), val / "images/other.tif")
    shutil.copy(source / "masks/21.png", val / "masks/other.png")
    with pytest.raises(
        UserError, match=r"2 images of --val .* 13\.png \(as 7\.png\), other\.tif \(as 21\.png\)"
    ):
        propose({"source": source, "val": val}, "quick", {})


@pytest.mark.parametrize("classes", ["auto", "background,polyp"])
@pytest.mark.parametrize("colours", [False, True])
def test_a_nearly_black_corner_is_background(classes, colours, tmp_path):
    write(tmp_path, "Original/{}.png", "")
    for number in (1, 2, 11):
        levels = 255 * mask(number)
        levels[-5:, -7:], levels[-5:, -8] = 11, 10 * (number == 2)
        save(np.dstack([levels] * 3) if colours else levels, tmp_path / f"Ground Truth/{number}.png")
    config = load_config("custom", {"classes": classes, "source.root": tmp_path})
    assert len(config.classes) == 2
    assert_holds(open_dataset(config, "source"))


def test_a_dark_id_in_the_middle_is_a_class(tmp_path):
    write(tmp_path, "images/{}.png", "")
    for number in (1, 2, 11):
        save(
            np.pad(np.full((10, 10), 11, "u1"), ((11, 11), (19, 19))) | 255 * mask(1),
            tmp_path / f"labels/{number}.png",
        )
    assert "class 11" in load_config("custom", {"classes": "auto", "source.root": tmp_path}).classes


def test_labels_that_fit_neither_orientation_need_a_word(tmp_path):
    (exif := Image.Exif())[0x0112] = 3
    save(photograph(0), tmp_path / "images/a.jpg", exif=exif)  # it shows no object
    save(mask(1), tmp_path / "labels/a.png")
    with pytest.raises(UserError, match="labels_drawn"):
        usable_census(load_config("custom"), "source", opened(tmp_path))
    assert opened(tmp_path, labels_drawn="stored").stored(0).label[0, -1] == 1


def test_the_split_star_is_every_photograph(tmp_path):
    write(tmp_path, "a{}.png | train/b{}.png | test/c{}.png | images/d{}.png", "masks/d{}.png")
    assert len(opened(tmp_path, "target", split="*")) == 12


@pytest.mark.parametrize(("kind", "twins"), [("twins", [(1, 2)]), ("coloured", []), ("anywhere", [])])
def test_twins_differ_only_by_their_side(kind, twins, tmp_path):
    assert twin_classes(opened(write_sided(tmp_path, kind), classes="ground,a,b"), 3) == twins


def test_training_refuses_to_mirror_twins(t2s):
    data = {
        "source.name": "folder",
        "source.root": write_sided(Path("data"), "twins"),
        "classes": "ground,a,b",
    }
    data |= {"target.name": "folder", "target.root": "data", "val.name": "none"}
    assert "augment.flip_probability=0" in t2s("--config", MICRO, *flags(data), status=2)


def region(control, value):
    return {"from_name": control, "original_width": 48, "original_height": 32, "value": value}


def label_studio_export(root, regions_by_image, minimal):
    tasks = []
    for number, regions in enumerate(regions_by_image):
        image = {"image": f"/data/upload/{number}.png"}
        if minimal:
            controls = {each["from_name"]: [{"original_width": 48} | each["value"]] for each in regions}
            tasks.append(image | controls | {"annotation_id": 1})
        else:
            tasks.append({"data": image, "annotations": [{"result": regions}]})
    return opened(write_json(with_images(root, len(tasks)) / "export.json", tasks))


@needs("pycocotools")
@pytest.mark.parametrize("minimal", [False, True])
def test_the_converters_box_goes_with_its_deleted_polygon(minimal, tmp_path):
    box = region(
        "label_rectangles", {"x": 0, "y": 0, "width": 90, "height": 90, "rectanglelabels": ["object"]}
    )
    polygon = region("label_polygons", {"points": SQUARE, "polygonlabels": ["object"]})
    dataset = label_studio_export(tmp_path, [[box, polygon], [box]], minimal)
    assert [dataset.stored(i).label.astype(int).sum() for i in (0, 1)] == [24 * 16, 0]


@needs("pycocotools")
@pytest.mark.parametrize("minimal", [False, True])
def test_a_bitmask_of_label_studio(minimal, tmp_path):
    Image.fromarray(np.dstack([0 * mask(1)] * 3 + [255 * mask(1)])).save(encoded := io.BytesIO(), "PNG")
    address = "data:image/png;base64," + base64.b64encode(encoded.getvalue()).decode()
    dataset = label_studio_export(
        tmp_path, [[region("m", {"imageDataURL": address, "bitmasklabels": ["object"]})]], minimal
    )
    np.testing.assert_array_equal(dataset.stored(0).label, mask(1))


def test_prelabels_outlive_labelme_dropping_repeated_points(tmp_path):
    truth = np.zeros((32, 48), "u1")
    truth[3, 3] = truth[10, 5:12] = truth[10:15, 5] = truth[20, 20:22] = 1
    content = as_labelme(truth, ("background", "object"), "0.png")
    for shape in content["shapes"]:
        shape["points"][1:] = [each for each in shape["points"][1:] if each != shape["points"][0]]
        assert len(shape["points"]) >= 3
    content["shapes"].append({"label": "object", "points": [[30, 30]]})  # from an earlier release
    truth[30, 30] = 1
    np.testing.assert_array_equal(
        opened(write_json(with_images(tmp_path, 1) / "0.json", content)).stored(0).label, truth
    )


@needs("pycocotools")
@pytest.mark.parametrize(
    ("properties", "down", "classes"),
    [
        ({"classification": {"names": ["Tumor", "Positive"]}}, 1, "background,Tumor"),
        ({"classification": {"names": ["Tumor", "Positive"]}}, 1, "auto"),
        ({"class": "Tumor"}, -1, "background,Tumor"),
    ],
)
def test_qupaths_derived_classes_and_qgis_negative_y(properties, down, classes, tmp_path):
    ring = [[0, 0], [8, 0], [8, 32 * down], [0, 32 * down], [0, 0]]
    feature = {
        "type": "Feature",
        "properties": properties,
        "geometry": {"type": "Polygon", "coordinates": [ring]},
    }
    write_json(with_images(tmp_path, 1) / "0.geojson", {"type": "FeatureCollection", "features": [feature]})
    config = load_config("custom", {"classes": classes, "source.root": tmp_path})
    np.testing.assert_array_equal(open_dataset(config, "source").stored(0).label, mask(1))
