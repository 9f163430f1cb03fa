"""Two-class masks, class files and the files of labelling tools."""

import base64
import contextlib
import io
import json

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from t2s_jax.config import load_config
from t2s_jax.errors import UserError
from t2s_jax.formats import class_files
from t2s_jax.formats.annotations import coco
from t2s_jax.formats.annotations.labelme import labelme_drawing
from t2s_jax.formats.annotations.yolo import yolo_drawing
from t2s_jax.formats.text import well_formed
from tests.data.files import save
from tests.data.test_decoding import with_palette
from tests.data.test_layouts import opened, photograph
from tests.support import TESTS, needs

SIZE = (32, 48)
DISC = cv2.circle(np.zeros(SIZE, np.uint8), (20, 15), 11, 1, -1)
THIRDS = np.tile(np.arange(48, dtype=np.uint8) // 16, (32, 1))


def drawn(drawing, size=(48, 64)):
    with well_formed("the file", "outlines"):
        return [shape.draw(size) for shape in drawing.shapes]


def folder_with(root, label, name="labels/a.png", **options):
    save(photograph(1), root / "images/a.png")
    if isinstance(label, str):
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(label)
    else:
        save(label, root / name, **options)
    return root


def rgba(colour, alpha):
    return np.dstack([np.broadcast_to(np.uint8(colour), (*SIZE, 3)), alpha])


TWO_LEVELS = {
    "soft": (cv2.GaussianBlur(DISC * 255, (0, 0), 1), "png"),
    "red": (DISC[..., None] * np.uint8([128, 0, 0]), "png"),
    "red JPEG": (DISC[..., None] * np.uint8([255, 0, 0]), "jpg"),
    "RGB JPEG": (np.dstack([DISC * 255] * 3), "jpg"),
    "grey 38": (DISC * 38, "png"),
    "1 bit": (DISC > 0, "png"),
    "16 bits": (DISC.astype("u2") * 65535, "png"),
    "float": (DISC.astype("f4"), "tif"),
    "white in alpha": (rgba(255, DISC * 255), "png"),
    "half-transparent green": (rgba((0, 200, 0), DISC * 128), "png"),
    "palette": (with_palette(DISC, [(0, 0, 0), (128, 0, 0)]), "png"),
}


@pytest.mark.parametrize("classes", ["auto", "background,object"])
@pytest.mark.parametrize("name", TWO_LEVELS)
def test_two_levels(name, classes, tmp_path):
    label, suffix = TWO_LEVELS[name]
    dataset = opened(folder_with(tmp_path, label, f"labels/a.{suffix}"), classes=classes)
    assert (dataset.stored(0).label != DISC).sum() <= 8 * (name == "soft" or suffix == "jpg")


def test_beside_a_1_a_255_is_ignored(tmp_path):
    label = np.uint8([0, 1, 255])[THIRDS]
    assert (opened(folder_with(tmp_path, label)).stored(0).label == label).all()


def test_the_background_is_black_wherever_it_stands_in_classes(tmp_path):
    assert (
        opened(folder_with(tmp_path, DISC * 255), classes="crack,background").stored(0).label != DISC
    ).all()


@pytest.mark.parametrize(
    ("label", "suffix"),
    [
        (np.uint8([0, 128, 255])[THIRDS], "png"),
        (np.uint8([0, 128, 255])[THIRDS], "jpg"),
        (np.uint8([(0, 0, 0), (255, 0, 0), (0, 255, 0)])[THIRDS], "jpg"),
        (DISC, "jpg"),
        (photograph(1), "jpg"),
    ],
)
def test_what_is_not_two_levels_is_never_rounded(label, suffix, tmp_path):
    assert opened(folder_with(tmp_path, label, f"labels/a.{suffix}", quality=95)).census().problems


@pytest.mark.parametrize("values", [(0, 128, 255), (3, 7, 9), ((0, 0, 0), (9, 0, 0), (9, 9, 9))])
def test_unnamed_classes_mean_the_same_in_val(values, tmp_path):
    folder_with(tmp_path / "source", np.uint8(values)[THIRDS])
    folder_with(tmp_path / "val", np.uint8(values)[THIRDS.clip(1)])
    config = load_config("custom", {"classes": "auto", "source.root": tmp_path / "source"})
    val = opened(tmp_path / "val", "val", config.classes, label_map=config.val.label_map)
    assert len(config.classes) == 3 and (val.stored(0).label == THIRDS.clip(1)).all()


CLASS_FILES = [
    ("classes.txt", "sky\r\nno\r\n\r\nroad sign\r\n", None),
    ("classes.txt", "0 sky\n1 no\n2 road sign", None),
    ("labels.txt", "__ignore__\nsky\nno\nroad sign\n", None),
    ("_classes.csv", "My classes\nClass;Pixel Value\nroad sign;9\nsky;4\nno;5\n;\n", (4, 5, 9)),
    ("objectInfo150.txt", "Idx\tRatio\tName\n1\t0.5\tsky\n2\t0.3\tno\n3\t0.2\troad sign\n", (1, 2, 3)),
    ("dataset.json", '{"labels": {"no": 2, "sky": 0, "road sign": 1}}', (0, 2, 1)),
    ("data.yaml", "names: [no, sky, road sign]", (1, 0, 2)),
    (
        "class_dict.csv",
        "name,r,g,b\nno,9,0,0\nsky,0,0,0\nroad sign,0,0,9\n",
        ((0, 0, 0), (9, 0, 0), (0, 0, 9)),
    ),
    ("label_colors.txt", "9 0 0\tNo\n0 0 0\tSky\n0 0 9\tRoad_Sign\n", ((0, 0, 0), (9, 0, 0), (0, 0, 9))),
    (
        "classes.csv",
        "name,color\nsky,#000000\nno,#090000\nroad sign,#000009\n",
        ((0, 0, 0), (9, 0, 0), (0, 0, 9)),
    ),
]


@pytest.mark.parametrize(("name", "text", "values"), CLASS_FILES)
def test_class_files_are_matched_by_name(name, text, values, tmp_path):
    (folder_with(tmp_path, np.uint8(values or (0, 1, 2))[THIRDS]) / name).write_text(text, "utf-8-sig")
    assert (opened(tmp_path, classes="sky,no,road sign").stored(0).label == THIRDS).all()
    assert (opened(tmp_path, classes="road sign,no,sky").stored(0).label == 2 - THIRDS).all()


def test_classes_may_be_a_file(tmp_path):
    (path := tmp_path / "mine.txt").write_text("zone 1\nzone 2\n道路\n", "utf-16")
    assert load_config("custom", {"classes": path}).classes == ("zone 1", "zone 2", "道路")
    with pytest.raises(UserError, match="no file lost"):
        load_config("custom", {"classes": "lost"})


def coco_text(*segmentations, name="leaf"):
    annotations = [{"image_id": 1, "category_id": 5, "segmentation": each} for each in segmentations]
    images = [{"id": 1, "file_name": "C:\\export\\a.png", "height": 32, "width": 48}]
    return json.dumps({"annotations": annotations, "images": images, "categories": [{"id": 5, "name": name}]})


@needs("pycocotools")
@given(st.integers(0, 999), st.floats(0, 1))
def test_run_lengths_agree_with_pycocotools(seed, share):
    from pycocotools import mask as coco_mask

    region = np.random.RandomState(seed).rand(40, 300).cumsum(0) % 9 < 9 * share
    packed = coco_mask.encode(np.asfortranarray(region, np.uint8))["counts"].decode()
    runs = coco.run_lengths(packed)
    np.testing.assert_array_equal((np.arange(len(runs)) % 2).repeat(runs), region.T.ravel())


@pytest.mark.parametrize(
    "segmentation",
    [
        pytest.param([[16, 0, 32, 0, 32, 32, 16, 32]], marks=needs("pycocotools")),
        {"size": SIZE, "counts": [512, 512, 512]},
        {"size": SIZE, "counts": "P`0P`0P`0"},
    ],
)
def test_coco(segmentation, tmp_path):
    folder_with(tmp_path, coco_text(segmentation), "_annotations.coco.json")
    assert (opened(tmp_path, classes="auto").stored(0).label == (THIRDS == 1)).all()
    assert "'leaf'" in opened(tmp_path).census().problems[0]
    assert (opened(tmp_path, label_map=(("leaf", 1),)).stored(0).label == (THIRDS == 1)).all()


@needs("pycocotools")
def test_coco_files_may_be_the_splits(tmp_path):
    folder_with(tmp_path, coco_text([[0, 0, 9, 0, 9, 9]]), "annotations/instances_train.json")
    save(photograph(2), tmp_path / "images/b.png")
    (tmp_path / "annotations/instances_val.json").write_text(
        coco_text([[0, 0, 9, 0, 9, 9]]).replace("a.png", "b.png")
    )
    assert [opened(tmp_path, role, "background,leaf").names for role in ("source", "val")] == [["a"], ["b"]]


def test_labelmes_shapes(tmp_path):
    Image.fromarray(DISC).save(patch := io.BytesIO(), "PNG")
    shapes = [
        {
            "shape_type": "mask",
            "points": [[0, 0], [47, 31]],
            "mask": base64.b64encode(patch.getvalue()).decode(),
        },
        {"shape_type": "circle", "points": [[20, 15], [31, 15]]},
        {"shape_type": "rectangle", "points": [[31, 31], [16, 0]]},
    ]
    (path := tmp_path / "a.json").write_text(
        json.dumps({"shapes": [each | {"label": "x"} for each in shapes]})
    )
    embedded, circle, rectangle = drawn(labelme_drawing(str(path)), SIZE)
    assert (embedded == DISC).all() and (rectangle == (THIRDS == 1)).all()
    assert circle[DISC > 0].all() and circle.sum() < 1.15 * DISC.sum()


@needs("pycocotools")
@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("labels/a.txt", "0 0.5 0.5 0.2 0.2\n", "boxes"),
        ("labels/a.txt", "0 1 1 40 1 40 30\n", "from 0 to 1"),
        ("coco.json", coco_text([]), "boxes"),
        ("coco.json", coco_text([[0, 0, 1e12, 0, 5, 5]]), "far outside"),
        ("coco.json", coco_text({"size": SIZE, "counts": [5, 10**12]}), "do not add up"),
        ("coco.json", coco_text([[0, 0, 9, 0, 5, 5]]).replace("32", "10000000"), "megapixels"),
        ("coco.json", coco_text([[0, 0, 9, 0, 5, 5]])[:-9], "as JSON"),
        ("images/a.json", '{"shapes": ' + "[" * 10**5, "nested too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_annotations(name, text, words, tmp_path):
    with pytest.raises(UserError, match=words):
        opened(folder_with(tmp_path, text, name), classes="background,leaf").stored(0)


def test_a_huge_file_is_refused_unread(tmp_path):
    with (path := tmp_path / "a.json").open("wb") as file:
        file.truncate(coco.MOST_BYTES + 1)
    with pytest.raises(UserError, match="larger than 1000 MB"):
        coco.read_coco(str(path))


def all_of_coco(path):
    return [drawn(each) for each in coco.coco_drawings(str(path)).values()]


PARSERS = {
    "coco-polygons/annotations/instances_default.json": all_of_coco,
    "labelme/plot_01.json": lambda path: drawn(labelme_drawing(str(path))),
    "yolo/labels/plot_01.txt": lambda path: drawn(yolo_drawing(str(path))),
    "yolo/data.yaml": class_files.read_classes,
    "cvat-voc/labelmap.txt": class_files.read_classes,
    "roboflow/train/_classes.csv": class_files.read_classes,
}
SCRAPS = [*'{}[],:"-.#\n\t 09', "", "null", "1e999", "NaN", "[]", "{}", "\x00", "é"]


@pytest.mark.parametrize("sample", PARSERS)
@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.floats(0, 1), st.integers(0, 12), st.sampled_from(SCRAPS)), min_size=1, max_size=3)
)
def test_a_damaged_file_is_read_or_refused(sample, tmp_path_factory, edits):
    text = (original := TESTS / "own_data" / sample).read_text()
    for place, length, scrap in edits:
        text = text[: int(place * len(text))] + scrap + text[int(place * len(text)) + length :]
    (path := tmp_path_factory.mktemp("fuzz") / original.name).write_text(text)
    with contextlib.suppress(UserError):
        assert isinstance(PARSERS[sample](path), list)


@pytest.mark.parametrize(
    "names", [("class a", "class b"), ("no defect", "type 1", "type 2"), ("#ff0000", "sky")]
)
def test_names_that_look_like_a_table(names, tmp_path):
    (path := tmp_path / "classes.txt").write_text("\n".join(names))
    assert tuple(each.name for each in class_files.read_classes(path)) == names


@pytest.mark.parametrize("text", ["id,name\n#DIV/0!,sky\n1,road", "sky:0,0,0::\nroad:0,n/a,0::", "id,name"])
def test_a_broken_class_table_is_refused(text, tmp_path):
    (path := tmp_path / "classes.txt").write_text(text)
    with pytest.raises(UserError, match="as a list of classes"):
        class_files.read_classes(path)
