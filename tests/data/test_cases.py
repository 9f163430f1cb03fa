"""Data sets as people store them, in `check` and in the training pipeline."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from t2s_jax.datasets.batching.pipeline import batches
from t2s_jax.datasets.label_spaces import CLASSES
from t2s_jax.errors import UserError
from t2s_jax.formats.images.decoding import size_and_turn
from tests.data.files import config_of, cropper_of, on_folder, save, write_folder
from tests.support import CASES, flags

EXPECTED = json.loads((CASES / "expected.json").read_text())
USABLE = [name for name, case in EXPECTED.items() if case["usable"]]


def check(t2s, changes, *more, status=0):
    printed = t2s(
        "check", "--config", "gta2cs_mitb5", "--output", "out.json", *flags(changes), *more, status=status
    )
    return json.loads(Path("out.json").read_text()), printed


@pytest.mark.parametrize("name", EXPECTED)
def test_check(name, t2s):
    case = EXPECTED[name]
    changes = on_folder(CASES / name, name=case["reader"])
    results, printed = check(t2s, changes, "--only", "source", status=0 if case["usable"] else 2)
    assert bool(results["source"]["problems"]) != case["usable"]
    assert all(word in printed for word in case.get("message_names", ()))
    if case["usable"]:
        assert (results["source"]["images"], results["source"]["pixels"]) == (case["images"], case["pixels"])
        assert Image.open("out_sheet.png").height > 100


@pytest.mark.parametrize("name", USABLE)
def test_the_pipeline_delivers_the_same_pixels(name):
    case, whole_images = EXPECTED[name], {"crop_size": 128, "rare_classes.enabled": False}
    stored = cropper_of(config_of(CASES / name, name=case["reader"], changes=whole_images)).source
    size = stored.stored(0).label.shape
    cropper = cropper_of(config_of(CASES / name, size, case["reader"], whole_images))
    (batch,) = batches(cropper, range(1), case["images"])
    counts = np.bincount(batch.source_label.ravel(), minlength=256)
    delivered = {name: count for name, count in zip(CLASSES, counts, strict=False) if count}
    # A label is resized with an image that has other proportions.
    assert delivered == (pytest.approx(case["pixels"], rel=0.1) if "off-size" in name else case["pixels"])


@pytest.mark.parametrize("name", sorted(EXPECTED.keys() - USABLE))
def test_the_pipeline_refuses(name):
    with pytest.raises(UserError, match=EXPECTED[name]["message_names"][0]):
        list(
            batches(cropper_of(config_of(CASES / name, changes={"rare_classes.enabled": False})), range(1), 2)
        )


def test_rare_class_sampling_with_two_classes():
    rare = cropper_of(config_of(CASES / "folder-two-classes")).rare
    assert [CLASSES[i] for i in np.flatnonzero(rare.probability)] == ["road", "car"]


def test_check_reports_all_problems_at_once(t2s, tmp_path):
    root = write_folder(tmp_path / "data", 5)
    (root / "labels/0.png").unlink()
    (root / "images/1.png").write_bytes(b"")
    save(np.full((48, 64), 99, np.uint8), root / "labels/2.png")
    save(np.zeros((48, 80), np.uint8), root / "labels/3.png")
    results, _ = check(t2s, on_folder(root) | {"target.root": "nowhere"}, status=2)
    problems = "\n".join(results["source"]["problems"])
    assert all(f"{i}.png" in problems for i in range(4)) and "4.png" not in problems
    assert "99" in problems and "label_map" in problems and "5%" in problems
    assert "nowhere" in results["target"]["problems"][0]


def test_off_size_labels_get_one_warning(t2s, tmp_path):
    root = write_folder(tmp_path / "data")
    for name, size in (("0", (24, 32)), ("1", (48, 66))):
        save(np.zeros(size, np.uint8), root / f"labels/{name}.png")
    warnings = check(t2s, on_folder(root), "--only", "val")[0]["val"]["warnings"]
    assert len(warnings) == 1 and "0.png" in warnings[0] and "1.png" in warnings[0]


def test_among_more_classes_a_mask_of_0_and_255_is_refused_with_its_cure(t2s, tmp_path):
    root = write_folder(tmp_path / "data", 1)
    save(np.tri(48, 64, dtype=np.uint8) * 255, root / "labels/0.png")
    changes = on_folder(root) | {"classes": ("ground", "crack", "stain")}
    assert "label_map='((0, 0), (255, 1))'" in check(t2s, changes, "--only", "source", status=2)[1]
    cured, _ = check(t2s, changes | {"source.label_map": "((0, 0), (255, 1))"}, "--only", "source")
    assert cured["source"]["pixels"] == {"ground": 48 * 64 - 48 * 49 // 2, "crack": 48 * 49 // 2}


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    whole = save(Image.new("1", (10_100, 10_000)), tmp_path / "huge.png")
    whole.write_bytes(whole.read_bytes()[:100])
    with pytest.raises(UserError, match="100 megapixels"), pytest.warns(Image.DecompressionBombWarning):
        size_and_turn(whole)


def test_check_reads_translated_images_and_styles(t2s, tmp_path):
    changes = on_folder(write_folder(tmp_path / "data")) | {"translation.engines": "fda,folder"}
    changes["translation.folder"] = write_folder(tmp_path / "gan", size=(64, 64)) / "images"
    changes["translation.styles"] = CASES / "folder-truncated/images"
    problems = check(t2s, changes, "--only", "source", status=2)[0]["source"]["problems"]
    assert len(problems) == 2 and "00002" in problems[0]
    assert "aspect ratio" in problems[1] and "3 files have this problem" in problems[1]
