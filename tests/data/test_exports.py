"""The data sets in `tests/exports`, and further cases of the same kinds."""

import json
import shlex
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.guesses import RULES, as_flags
from t2s_jax.errors import UserError
from t2s_jax.formats.class_files import read_classes
from t2s_jax.formats.masks.strays import without_strays
from t2s_jax.formats.masks.values import Stored
from tests.data import test_own_data
from tests.data.files import save
from tests.data.test_labels import DISC, SIZE, THIRDS, coco_text, folder_with
from tests.data.test_layouts import assert_holds, opened, photograph, write
from tests.data.test_own_data import assert_is_the_truth
from tests.support import PROJECT, TESTS, flags, needs

pytestmark = needs("pycocotools", "imagecodecs", "yaml")
EXPORTS = TESTS / "exports"
EXPECTED = json.loads((EXPORTS / "expected.json").read_text())
REFUSED = (
    "label-studio-png",
    "via",
    "kaggle-csv",
    "mask-per-class",
    "ilastik",
    "one-name-differs",
)
"""All the others are read, even where a message would be allowed."""


def changes_for(name):
    case = EXPECTED[name]
    return {f"{case['role']}.root": str(EXPORTS / case["root"]), "classes": case["classes"]} | case[
        "settings"
    ]


@pytest.mark.parametrize("name", EXPECTED)
def test_an_export(name, t2s):
    case, changes = EXPECTED[name], changes_for(name)
    words = ("check", "--config", "custom", "--only", case["role"], *flags(changes))
    printed = t2s(*words, status=2 * (name in REFUSED)).replace(str(EXPORTS / name), "").lower()
    if name in REFUSED or case["verdict"] == "read_or_warn":
        assert all(any(word.lower() in printed for word in group) for group in case["words"]), printed
        assert not any(word in printed for word in case.get("not_words", ()))
    if name not in (*REFUSED, "roboflow-one-box"):  # whose box is ignored
        config = load_config("custom", changes)
        assert sorted(config.classes) == sorted(case["classes"])
        order = np.zeros(256, np.uint8) + 255
        order[: len(config.classes)] = list(map(case["classes"].index, config.classes))
        dataset = open_dataset(config, case["role"])
        stored = dataset.stored
        dataset.stored = lambda index: stored(index)._replace(label=order[stored(index).label])
        assert_is_the_truth(dataset, case)


READ = [(changes_for, name, EXPECTED[name]["role"]) for name in EXPECTED if name not in REFUSED] + [
    (test_own_data.changes_for, name, case["role"])
    for name, case in test_own_data.EXPECTED.items()
    if name not in test_own_data.REFUSED
]


@pytest.mark.parametrize(("changes_of", "name", "role"), READ, ids=[each[1] for each in READ])
def test_the_guessed_settings_read_the_same(changes_of, name, role):
    guessing = open_dataset(load_config("custom", changes_of(name)), role)
    typed = [
        shlex.split(flag)[0].removeprefix("--config.").split("=", 1)
        for flag in as_flags(role, guessing.guesses)
    ]
    told = open_dataset(load_config("custom", changes_of(name) | dict(typed)), role)
    assert not told.problems and len(told) == len(guessing)
    np.testing.assert_equal(*([each.stored(i) for i in range(len(each))] for each in (guessing, told)))


def test_the_manual_lists_the_rules_in_their_order():
    page = (PROJECT / "docs/data.md").read_text()
    places = [page.index(f"| {name} | `{key}` |") for name, key in RULES.items()]
    assert places == sorted(places)


@pytest.mark.parametrize(("name", "val"), [("cvat-subsets", "plot_03"), ("yolo-lists", "plot_04")])
def test_validation_images_are_not_trained_on(name, val):
    source, scored = (
        opened(EXPORTS / name, role, "background,leaf,fruit").names for role in ("source", "val")
    )
    assert scored == [val] and val not in source


@pytest.mark.parametrize(
    "files",
    [
        {"train.txt": "1\n2\n11", "valid.txt": "4"},
        {"lists/Train.txt": "1.png\n2.png\n11.png", "lists/Test.txt": "5", "lists/Validation.txt": "4.png"},
        {
            "a.txt": "1\n2",
            "b.txt": "11",
            "c.txt": "4",
            "x.yml": "train: [a.txt, b.txt]\nval: /far/c.txt\nnames: [object]",
        },
    ],
)
def test_lists_are_splits(files, tmp_path):
    write(tmp_path, "images/{}.png", "masks/{}.png", (1, 2, 11, 4, 5))
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert_holds(opened(tmp_path))
    assert_holds(opened(tmp_path, "val"), (4,))


def cvat_text(*images):
    tags = (
        f'<image name="{name}.png" height="32" width="48" {more}>{drawn}</image>'
        for name, more, drawn in images
    )
    return f"<annotations><version>1.1</version>{''.join(tags)}</annotations>"


MIDDLE = '<polygon label="leaf" points="16,0;32,0;32,32;16,32"/>'


def test_cvats_subsets_and_shapes(tmp_path):
    turned = '<box label="leaf" xtl="8" ytl="8" xbr="40" ybr="24" rotation="90"/>'
    turned += '<points label="eye" points="1,1"/><polygon label="leaf" points="20,5;25,5;25,9"/>'
    ellipse = '<ellipse label="leaf" cx="20.5" cy="15.5" rx="11" ry="11"/>'
    text = cvat_text(("a", 'subset="Train"', turned), ("b", 'subset="Validation"', ellipse))
    save(photograph(2), folder_with(tmp_path, text, "annotations.xml") / "images/b.png")
    source, val = (opened(tmp_path, role, "background,leaf") for role in ("source", "val"))
    assert (source.names, val.names) == (["a"], ["b"])
    assert ((source.stored(0).label > 0) == (THIRDS == 1)).all() and (val.stored(0).label != DISC).sum() < 20
    assert 0 < (source.stored(0).label == 1).sum() < 20  # the polygon; the rest of the box is ignored
    assert all(words in " ".join(source.census().warnings) for words in ("a box", "without an area"))


def task(name, *results, **more):
    shown = {"original_width": 48, "original_height": 32}
    annotations = [{"result": [each | shown for each in results]} | more] if results else []
    return {"data": {"image": name}, "annotations": annotations}


POINTS = {"points": [[100 / 3, 0], [200 / 3, 0], [200 / 3, 100], [100 / 3, 100]]}
LABEL_STUDIO = {
    "an upload": task("/data/upload/1/0a1b2c3d-a.png", {"value": POINTS | {"polygonlabels": ["leaf"]}}),
    "a local file": task(
        "/data/local-files/?d=my%20images/a.png", {"value": POINTS | {"polygonlabels": ["leaf"]}}
    ),
    "labels apart": task(
        "https://b/a.png?key=1", {"id": 1, "value": POINTS}, {"id": 1, "value": {"labels": ["leaf"]}}
    ),
    "JSON-MIN": {"image": "a.png", "label": [POINTS | {"polygonlabels": ["leaf"], "original_width": 48}]},
}


@pytest.mark.parametrize("name", LABEL_STUDIO)
def test_label_studios_variants(name, tmp_path):
    skipped = task("b.png", {"value": POINTS}, was_cancelled=True)
    folder_with(tmp_path, json.dumps([LABEL_STUDIO[name], skipped]), "export.json")
    save(photograph(2), tmp_path / "images/b.png")
    dataset = opened(tmp_path, classes="auto")
    assert dataset.names == ["a"] and (dataset.stored(0).label == (THIRDS == 1)).all()
    assert "b.png" in dataset.census().warnings[0]


@pytest.mark.parametrize("name", ["cvat-xml", "label-studio-brush", "label-studio-polygons", "supervisely"])
@given(st.floats(0, 1), st.integers(0, 12), st.sampled_from(["", "-", "9999999999", "null", '"', "[]", "x"]))
def test_a_damaged_export_is_read_or_refused(name, tmp_path_factory, place, length, scrap):
    root = Path(shutil.copytree(EXPORTS / name, tmp_path_factory.mktemp("fuzz") / "data"))
    text = (path := min(each for each in root.rglob("*.*") if each.suffix != ".jpg")).read_text()
    path.write_text(text[: int(place * len(text))] + scrap + text[int(place * len(text)) + length :])
    try:
        census = opened(root, classes="background,leaf,fruit").census()
    except UserError as error:
        assert str(root) in str(error)
    else:
        assert census.problems or census.pixels.any()


def test_a_crowd_erases_no_object(tmp_path):
    content = json.loads(coco_text([[16, 0, 32, 0, 32, 32, 16, 32]], {"size": SIZE, "counts": [640, 896]}))
    content["annotations"][1] |= {"iscrowd": 1, "category_id": 6}
    content["categories"].append({"id": 6, "name": "weed"})
    assert (
        opened(folder_with(tmp_path, json.dumps(content), "a.json"), classes="auto").stored(0).label == THIRDS
    ).all()


@pytest.mark.parametrize(
    "line",
    ["0 .5 .5 .4 .4 .4 .4 2 .6 .6 1", "0 .5 .5 .4 .4 .4 .4 1 .6 .6 1", "0 .5 .5 .4 .4 .35 .4 .6 .65 .5 .5"],
)
def test_poses_are_no_polygons(line, tmp_path):
    with pytest.raises(UserError, match="poses"):
        opened(folder_with(tmp_path, line.replace(" .", " 0."), "labels/a.txt"), classes="auto")


@given(st.tuples(*[st.floats(0.2, 0.8)] * 2), st.floats(0.02, 0.2), st.integers(3, 12), st.floats(0, 7))
def test_polygons_are_no_poses(tmp_path_factory, centre, radius, corners, start):
    angles = start + np.linspace(0, 2 * np.pi, corners, endpoint=False)
    points = np.add(centre, radius * np.stack([np.cos(angles), np.sin(angles)], 1))
    text = "0 " + " ".join(f"{each:.6f}" for each in points.ravel())
    assert opened(folder_with(tmp_path_factory.mktemp("yolo"), text, "labels/a.txt")).stored(0).label.any()


def test_an_annotation_file_that_is_not_read_is_named(t2s, tmp_path):
    root = write(tmp_path / "data", "images/{}.png", "")
    (root / "outlines.mat").write_bytes(b"MATLAB")
    assert "outlines.mat" in t2s("check", root)
    shutil.copy(EXPORTS / "via/via_export_json.json", root)
    assert "as COCO" in t2s("check", root, status=2)
    assert "via_export_json.json" in t2s("check", write(root, "", "masks/{}.png"))


def test_a_problem_is_said_once(t2s, tmp_path):
    root = write(tmp_path / "data", "images/{}.png", "", range(30))
    for number in range(30):
        save(np.full(SIZE, 40 + number % 5, np.uint8), root / f"labels/{number}.png")
    printed = t2s("check", root, "--config.classes=a,b,c", "--output", "out.json", status=2)
    assert printed.count("not in the data set's table") == 1 and "30 files have this problem" in printed
    assert (
        printed.count(".png") < 8
        and len(json.loads(Path("out.json").read_text())["source"]["faulty_files"]) == 30
    )


@pytest.mark.parametrize(
    "names",
    [
        ("background", "Boeing 747", "Airbus 320"),
        ("Boeing 747", "Airbus 320", "Cessna 172"),
        ("background", "Route 66", "Formula 1"),
        ("open sky", "Route 66", "Apollo 11"),
        ("background", "#2 pencil", "7 Up"),
        ("#1 seed", "#2 pencil"),
    ],
)
def test_numbers_in_names(names, tmp_path):
    (path := tmp_path / "classes.txt").write_text("\n".join(("# my classes", *names)))
    assert [each[:2] for each in read_classes(path)] == [(name, i) for i, name in enumerate(names)]


def test_the_masks_show_that_numbers_are_ids(tmp_path):
    (folder_with(tmp_path, np.uint8([10, 20, 40])[THIRDS]) / "classes.txt").write_text(
        "sky 10\nroad 20\ncar 40"
    )
    assert (opened(tmp_path, classes="auto").stored(0).label == THIRDS).all()


@pytest.mark.parametrize("names", ["car\nroads\nsky", "cars\nroads\nskies", "sky\nlane\nauto", "road\nlane"])
def test_a_name_that_differs_never_makes_position_count(names, tmp_path):
    (folder_with(tmp_path, THIRDS.clip(0, 1)) / "classes.txt").write_text(names)
    with pytest.raises(UserError, match="Spell them alike"):
        opened(tmp_path, "val", "sky,road,car")


def test_that_messages_cure_works_and_renaming_is_refused(tmp_path):
    (folder_with(tmp_path, THIRDS) / "classes.txt").write_text("car\nroads\nsky")
    assert (
        opened(tmp_path, "val", "sky,road,car", label_map=(("roads", 1),)).stored(0).label == 2 - THIRDS
    ).all()
    with pytest.raises(UserError, match="Spell them alike"):
        opened(tmp_path, classes="Wagen,Weg,Himmel")


@pytest.mark.parametrize("values", [(0, 255, 255), (0, 100, 255), ((0, 0, 0), (200, 0, 0), (0, 200, 0))])
@given(st.lists(st.tuples(st.integers(0, 31), st.sampled_from([15, 16]), st.integers(1, 254)), max_size=6))
def test_strays_make_no_class(values, tmp_path_factory, strays):
    clean = np.uint8(values)[THIRDS]
    mask = clean.copy()
    for row, column, value in strays:
        mask[row, column] = value
    truth, found = (
        opened(folder_with(tmp_path_factory.mktemp("strays"), each), classes="auto").stored(0).label
        for each in (clean, mask)
    )
    assert (found != truth).sum() <= len(strays) and found.max() == truth.max()


def test_thin_classes_and_ids_are_no_strays():
    lined, crossed, with_ids = DISC * 255, DISC * 255, np.uint8([0, 1, 2])[THIRDS]
    lined[cv2.dilate(DISC, np.ones((3, 3))) > DISC], crossed[:6, 46], with_ids[3, 16] = 128, 128, 3
    assert not any(without_strays(Stored(each, 8)) for each in (lined, crossed, with_ids))
