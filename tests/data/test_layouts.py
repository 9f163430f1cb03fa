"""The layouts in which data sets are published, and the keys that cover the rest."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from t2s_jax.config import load_config
from t2s_jax.datasets.batching.engine_images import translations
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.datasets.finding.pairing import pair
from t2s_jax.datasets.finding.walking import Found
from t2s_jax.errors import UserError
from tests.data.files import save

NUMBERS = (1, 2, 11)


def mask(number):
    """Its width tells which image it belongs to."""
    return np.tile(np.arange(48) < 8 * number % 41, (32, 1)).astype(np.uint8)


def photograph(number):
    return (np.random.RandomState(number).randint(0, 90, (32, 48, 3)) + 150 * mask(number)[..., None]).astype(
        "u1"
    )


def write(root, images, masks, numbers=NUMBERS):
    for number in numbers:
        for pattern in images.split(" | ") if images else ():
            save(photograph(number), root / pattern.format(number))
        for pattern in masks.split(" | ") if masks else ():
            save(255 * mask(number), root / pattern.format(number))
    return root


def opened(root, role="source", classes="background,object", **settings):
    changes = {f"{role}.{key}": value for key, value in (settings | {"root": root}).items()}
    return open_datasets(load_config("custom", changes | {"classes": classes}), [role])[role]


def assert_holds(dataset, numbers=NUMBERS):
    examples = [dataset.stored(index) for index in range(len(dataset))]
    widths = [(each.image.mean((0, 2)) > 120).sum() for each in examples]
    assert sorted(widths) == sorted(mask(number)[0].sum() for number in numbers)
    assert all(len(np.unique(each.image)) > 30 for each in examples)
    for width, (_, label) in zip(widths, examples, strict=True):
        assert label is None or (label == (np.arange(48) < width)).all()


LAYOUTS = {
    "Kvasir-SEG": ("Kvasir-SEG/images/c{}.jpg", "Kvasir-SEG/masks/c{}.jpg"),
    "CVC-ClinicDB": ("Original/{}.tif", "Ground Truth/{}.tif"),
    "Crack500": ("@crop/2016_{}.jpg", "@crop/2016_{}.png"),
    "Crack500, whole": ("@data/2016_{}.jpg", "@data/2016_{}_mask.png"),
    "ADE20K": ("images/@/ADE_@_{}.jpg", "annotations/@/ADE_@_{}.png"),
    "nnU-Net": ("imagesTr/case_{}_0000.png", "labelsTr/case_{}.png"),
    "CamVid": ("@/f{}.png", "@annot/f{}.png"),
    "CamVid on Kaggle": ("@/f{}.png", "@_labels/f{}_L.png"),
    "Carvana": ("@_images/{}.jpg", "@_masks/{}_mask.gif"),
    "ISIC": ("ISIC_Input/ISIC_{}.jpg", "ISIC_GroundTruth/ISIC_{}_segmentation.png"),
    "DeepGlobe": ("@/{}_sat.jpg", "@/{}_mask.png"),
    "prefixes": ("img_{}.png", "mask_{}.png"),
    "a prefix": ("{}.png", "gt_{}.png"),
    "a folder for each": ("case{}/image.png", "case{}/mask.png"),
    "clips": ("clip{}/images/0.png", "clip{}/masks/0.png"),
    "masks below": ("images/{}.png", "images/masks/{}.png"),
    "two endings": ("photos/{}.jpg", "gt/{}.jpg.png"),
    "no known word": ("{}.jpg", "{}_1stHO.png"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, tmp_path):
    images, masks = LAYOUTS[name]
    write(tmp_path, images.replace("@", "train"), masks.replace("@", "train"))
    if "@" in images:
        write(tmp_path, images.replace("@", "val"), masks.replace("@", "val"), (2, 4))
        assert_holds(opened(tmp_path, "val"), (2, 4))
    assert_holds(opened(tmp_path))
    assert_holds(opened(tmp_path, "target"))


TWO_SETS = {
    "DRIVE": (
        "training/images/{}_training.tif",
        "training/1st_manual/{}_manual1.gif | training/mask/{}_training_mask.gif",
    ),
    "CHASE_DB1": ("Image_{}L.jpg", "Image_{}L_1stHO.png | Image_{}L_2ndHO.png"),
    "two folders": ("images/{}.png", "masks_a/{}.png | masks_b/{}.png"),
}


@pytest.mark.parametrize("name", TWO_SETS)
def test_two_sets_of_masks_are_named_and_either_can_be_chosen(name, tmp_path):
    with pytest.raises(UserError, match="several sets") as refusal:
        opened(write(tmp_path, *TWO_SETS[name]))
    patterns = re.search(r"labels: (.*?)\. Say", str(refusal.value))[1].split(", ")
    assert len(patterns) == 2
    for pattern in patterns:
        assert_holds(opened(tmp_path, labels=pattern))
    assert_holds(opened(tmp_path, "target"))


def test_labels_stay_the_choice_beside_other_masks(tmp_path):
    dataset = opened(write(tmp_path, "images/{}.png", "labels/{}.png | masks/{}.png"))
    assert "masks/{id}.png" in dataset.census().warnings[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"images": "a/x{id}-left.png", "labels": "b/{id}/y.png"},
        {"images": "a/*-left.png", "labels": "b/{id}/y.png"},
        {"images": "a", "labels": "c"},
        {"images": "a"},
    ],
)
def test_keys(keys, tmp_path):
    write(tmp_path, "a/x{}-left.png", "b/{}/y.png | c/x{}-left.png" if "labels" in keys else "c/x{}-left.png")
    assert_holds(opened(tmp_path, **keys))
    with pytest.raises(UserError, match="no file in"):
        opened(tmp_path, labels="lost/{id}.png")


def test_vocs_lists_are_its_splits(tmp_path):
    write(
        tmp_path, "JPEGImages/{}.jpg", "SegmentationClass/{}.png | SegmentationObject/{}.png", (*NUMBERS, 4)
    )
    write(tmp_path, "JPEGImages/{}.jpg", "", (5,))
    (lists := tmp_path / "ImageSets/Segmentation").mkdir(parents=True)
    (lists / "train.txt").write_text("1\n2\n11\n")
    (lists / "val.txt").write_text("4\n")
    assert_holds(opened(tmp_path))
    assert_holds(opened(tmp_path, "val"), (4,))


def test_photographs_with_suggestive_names_stay(tmp_path):
    write(tmp_path, "train_station/face_mask_{}.jpg", "", (1, 2))
    write(tmp_path, "manual/{}.jpg | manual/{}_b.jpg", "", (11,))
    assert_holds(opened(tmp_path, "target"), (1, 2, 11, 11))


def test_flat_masks_serve_images_in_splits(tmp_path):
    write(write(tmp_path, "images/train/{}.png", "masks/{}.png"), "images/val/{}.png", "masks/{}.png", (4,))
    assert_holds(opened(tmp_path))


@pytest.mark.parametrize(
    "text",
    [
        ",image,mask\n0,2.png,2.png\n1,11.png,11.png\n",
        "file;split\n2;train\n1;val\n11;Train\n;\n",
        "images/2.png labels/2.png\nimages/11.png labels/11.png\n",
        '"filename"\n"2.png"\n"11.png"\n',
    ],
)
def test_a_list_may_be_a_table(text, tmp_path):
    (tmp_path / "list.csv").write_text(text)
    assert_holds(
        opened(write(tmp_path, "images/{}.png", "labels/{}.png"), list=tmp_path / "list.csv"), (2, 11)
    )


@pytest.mark.parametrize(
    ("name", "words"),
    [("images/a.czi", "microscope"), ("all.zip", "unzip"), ("a.mp4", "frames")],
)
def test_what_cannot_be_read_is_named(name, words, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).touch()
    with pytest.raises(UserError, match=words):
        opened(tmp_path)


def test_a_gans_suffixes(tmp_path):
    source = opened(write(tmp_path / "data", "images/{}.png", "labels/{}.png"))
    write(tmp_path / "gan", "{}_fake_B.png", "{}_real_A.png | {}_rec_A.png | {}_fake_A.png")
    np.testing.assert_array_equal(translations(str(tmp_path / "gan"), source, "")(0, (32, 48)), photograph(1))


@given(
    st.sets(st.integers(0, 999), min_size=2, max_size=30),
    *[st.sampled_from(["", "img_", "mask-", "gt"])] * 2,
    *[st.sampled_from(["", "_sat", "_manual1", ".L"])] * 2,
)
def test_pairs_share_their_number(numbers, before, label_before, after, label_after):
    images = [Found((), f"{before}{n}{after}", str(n)) for n in numbers]
    labels = [Found((), f"{label_before}{n}{label_after}", str(n)) for n in {*numbers, 1000}]
    pairings, orphans = pair(images, labels)
    assert {image: label.path for each in pairings for image, label in each.label_of.items()} == {
        str(n): str(n) for n in numbers
    }
    assert [each.path for each in orphans] == ["1000"]


def test_check_needs_no_config(t2s, tmp_path):
    write(
        write(tmp_path / "a b", "train/{}.jpg", "train/{}_mask.png"),
        "valid/{}.jpg",
        "valid/{}_mask.png",
        (4,),
    )
    printed = t2s("check", "a b", "--output", "out.json")
    assert (
        "{id}_mask.png" in printed and "255 is object" in printed and "t2s adapt 'a b' NEW_IMAGES" in printed
    )
    results = json.loads(Path("out.json").read_text())
    assert (results["source"]["images"], results["val"]["pixels"]["object"]) == (3, mask(4).sum())
    assert "LABELLED_FOLDER new" in t2s("check", write(Path("new"), "{}.jpg", ""))
    assert "no folder lost" in t2s("check", "lost", status=2)
