"""The data sets in `tests/stacks`, and their kin."""

import json
from pathlib import Path

import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.reading.mask_kinds import are_scribbles, number_objects
from t2s_jax.datasets.subset import hold_out
from tests.support import TESTS, flags

STACKS = TESTS / "stacks"
EXPECTED = json.loads((STACKS / "expected.json").read_text())
REFUSED = ("mask-for-each-nucleus", "labels-with-channels")
PACKAGES = {"heic": "pillow_heif", "dicom": "pydicom", "nnunet-nifti": "nibabel"}


def changes_for(name):
    pytest.importorskip(PACKAGES.get(name, "tifffile"))
    case = EXPECTED[name]
    return {f"{case['role']}.root": str(STACKS / name), "classes": ",".join(case["classes"])} | case[
        "settings"
    ]


@pytest.mark.parametrize("name", EXPECTED)
def test_each_is_read_or_its_fault_is_named(name, t2s):
    case, changes = EXPECTED[name], changes_for(name)
    words = ("check", "--config", "custom", "--only", case["role"], "--output", "out.json", *flags(changes))
    printed = t2s(*words, status=2 * (name in REFUSED)).replace(str(STACKS / name), "").lower()
    if name in REFUSED:
        assert all(any(word in printed for word in group) for group in case["words"])
        assert not any(word in printed for word in case.get("not_words", ()))
        return
    found = json.loads(Path("out.json").read_text())[case["role"]]
    assert (found["images"], found["pixels"]) == (case["images"], case.get("pixels", found["pixels"]))
    if "min_contrast" in case:
        dataset = open_dataset(load_config("custom", changes), case["role"])
        images, labels = map(np.array, zip(*map(dataset.stored, range(len(dataset))), strict=True))
        assert images[labels == 1].mean() - images[labels == 0].mean() >= case["min_contrast"]


def test_organs_are_not_taken_for_numbered_objects():
    def masks(*values):
        return [(frozenset({0, *each}), True) for each in values]

    assert number_objects(masks(range(1, 12), range(1, 10), range(1, 15)), has_two_classes=False)
    assert not number_objects(masks(range(1, 12), range(1, 12)), has_two_classes=False)
    assert not number_objects(masks([1, 2, 6, 8], range(1, 14), [6, 8, 9]), has_two_classes=False)
    assert not number_objects(masks([1, 2], [1, 2, 3], [1]), has_two_classes=False)


def test_thin_objects_are_not_taken_for_scribbles():
    label = np.zeros((64, 64), "u1")
    label[10:12, 5:60] = 1
    label[40:42, 5:60] = 2
    noise = np.random.RandomState(0).randint(0, 20, (64, 64, 3))
    assert are_scribbles([(noise + 100 * (np.arange(64) > 30)[:, None, None], label)])
    assert not are_scribbles([(noise + 25 * label[..., None], label)])


def test_a_volumes_slices_are_held_out_together(tmp_path):
    tifffile = pytest.importorskip("tifffile")
    label = np.tile(np.arange(32, dtype="u1") // 16, (5, 32, 1))
    for kind, values in (("images", 100 * label), ("labels", label)):
        (tmp_path / kind).mkdir()
        for number in range(6):
            tifffile.imwrite(tmp_path / kind / f"{number}.tif", values)
    source = open_dataset(load_config("custom", {"source.root": tmp_path, "classes": "a,b"}), "source")
    kept, held = ({name.split("/")[0] for name in x.names} for x in hold_out(source, source.census(), 2))
    assert len(held) == 1 and len(kept) == 5 and kept.isdisjoint(held)
