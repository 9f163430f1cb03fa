"""The data sets in `tests/own_data`, each with one known truth. Its README has the rules."""

import json

import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_dataset
from tests.support import TESTS, flags

OWN_DATA = TESTS / "own_data"
EXPECTED = json.loads((OWN_DATA / "expected.json").read_text())
REFUSED = ("zip", "zero-unlabelled", "translated-gap-same-stem", "palette-per-file")
"""All the others are read, even where a message would be allowed."""


def changes_for(name):
    if name in ("coco-polygons", "yolo"):
        pytest.importorskip("pycocotools")
    case = EXPECTED[name]
    settings = {
        key: value.format(case=OWN_DATA / name) if isinstance(value, str) else value
        for key, value in case["settings"].items()
    }
    return {f"{case['role']}.root": str(OWN_DATA / case["root"]), "classes": case["classes"]} | settings


def assert_is_the_truth(dataset, case):
    examples = [dataset.stored(index) for index in range(len(dataset))]
    assert len(examples) == case["images"]
    if "pixels" not in case:
        assert all(len(np.unique(each.image)) > 16 for each in examples)  # photographs, and no masks
        return
    images, labels = (
        np.concatenate([x.reshape(-1, *x.shape[2:]) for x in each]) for each in zip(*examples, strict=True)
    )
    counts = {name: (labels == i).sum() for i, name in enumerate(case["classes"])}
    assert counts == pytest.approx(case["pixels"], rel=case["tolerance"])
    assert images[labels == 1].mean() - images[labels == 0].mean() >= case["min_contrast"]
    assert not case.get("colour") or np.ptp(images, axis=-1).mean() > 10


@pytest.mark.parametrize("name", EXPECTED)
def test_with_a_config(name, t2s):
    case, changes = EXPECTED[name], changes_for(name)
    words = ("check", "--config", "custom", "--only", case["role"], *flags(changes))
    printed = t2s(*words, status=2 * (name in REFUSED)).replace(str(OWN_DATA / name), "").lower()
    if name in REFUSED:
        assert all(any(word.lower() in printed for word in group) for group in case["words"])
        assert not any(word in printed for word in case.get("not_words", ()))
    else:
        assert_is_the_truth(open_dataset(load_config("custom", changes), case["role"]), case)


@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("zero-unlabelled", {"source.label_map": ((0, 255), (1, 0), (2, 1), (3, 2))}),
        ("palette-per-file", {"source.label_map": (((0, 0, 0), 0), ((40, 200, 80), 1), ((240, 60, 30), 2))}),
        ("exif-180-raw-mask", {"source.labels_drawn": "stored"}),
    ],
)
def test_a_messages_cure_works(name, cure):
    assert_is_the_truth(
        open_dataset(load_config("custom", changes_for(name) | cure), "source"), EXPECTED[name]
    )


@pytest.mark.parametrize(
    ("name", "classes"),
    [
        ("roboflow", "background leaf fruit"),
        ("cvat-voc", "background fruit leaf"),
        ("coco-polygons", "background fruit leaf"),
        ("labelme", "background fruit leaf"),
        ("yolo", "background leaf fruit"),
        ("mask-0-255", "background object"),
        ("mask-in-alpha", "background object"),
        ("mixed-1-and-255", "background object"),
        ("palette-per-file", "#000000 #28c850 #f03c1e"),
    ],
)
def test_classes_from_the_data(name, classes):
    config, case = load_config("custom", changes_for(name) | {"classes": "auto"}), EXPECTED[name]
    assert config.classes == tuple(classes.split())
    counts = open_dataset(config, "source").census().pixels.sum(0)
    truth = [
        case["pixels"].get(each, case["pixels"][case["classes"][i]]) for i, each in enumerate(config.classes)
    ]
    assert counts == pytest.approx(truth, rel=case["tolerance"])
