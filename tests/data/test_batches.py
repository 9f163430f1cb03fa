"""What the pipeline draws, cuts and delivers."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from t2s_jax.config import load_config
from t2s_jax.config.terms import uses_tf_data
from t2s_jax.datasets.batching import pipeline
from t2s_jax.datasets.batching.crops import Cropper
from t2s_jax.datasets.batching.pipeline import batches
from t2s_jax.datasets.batching.rare_classes import rare_classes
from t2s_jax.datasets.dataset import Census
from t2s_jax.errors import UserError
from tests.data.files import config_of, cropper_of, save, write_folder, write_pair
from tests.support import needs


@needs("tensorflow")
@pytest.mark.parametrize("share", [None, range(1, 3)])
@pytest.mark.slow
def test_threads_give_the_batches_of_tf_data(share, tmp_path):
    cropper = cropper_of(config_of(write_folder(tmp_path)))
    ours, theirs = (list(batches(cropper, range(2, 9), 4, share, tf_data=each)) for each in (False, True))
    np.testing.assert_equal(ours, theirs)
    assert [np.asarray(x).dtype for x in ours[0]] == [np.asarray(x).dtype for x in theirs[0]]


@pytest.mark.parametrize("tf_data", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_files_error_comes_with_its_batch(tf_data, tmp_path, monkeypatch):
    cropper, example = cropper_of(config_of(write_folder(tmp_path))), Cropper.example

    def unreadable_at_five(self, number):
        if number == 5:
            raise UserError("unreadable")
        return example(self, number)

    monkeypatch.setattr(Cropper, "example", unreadable_at_five)
    stream = batches(cropper, range(9), 2, tf_data=tf_data)
    assert len([next(stream), next(stream)]) == 2
    with pytest.raises(UserError, match="unreadable"):
        next(stream)


def test_every_core_gets_an_example(tmp_path, monkeypatch):
    cropper, example = cropper_of(config_of(write_folder(tmp_path))), Cropper.example
    all_at_work = threading.Barrier(40, timeout=60)

    def once_all_are_at_work(self, number):
        all_at_work.wait()
        return example(self, number)

    monkeypatch.setattr(pipeline, "core_count", lambda: 40)
    monkeypatch.setattr(Cropper, "example", once_all_are_at_work)
    assert len(list(batches(cropper, range(20), 2, tf_data=False))) == 20


@pytest.mark.parametrize(("name", "uses"), [("gta2cs_mitb5", True), ("synthia2cs_dg", True), ("demo", False)])
def test_tf_data_reads_the_published_data_sets(name, uses):
    assert uses_tf_data(load_config(name)) == uses


def test_a_batch_depends_on_the_seed_and_the_step_alone(tmp_path):
    cropper = cropper_of(config_of(write_folder(tmp_path)))
    whole = list(batches(cropper, range(6), 2))
    np.testing.assert_equal(list(batches(cropper, range(4, 6), 2)), whole[4:])
    (share,) = batches(cropper, range(3, 4), 2, share=range(1, 2))
    np.testing.assert_equal(share.source[0], whole[3].source[1])
    (other,) = batches(replace(cropper, seed=1), range(1), 2)
    assert (other.source != whole[0].source).any() and (whole[0].source != whole[1].source).any()


@given(st.integers(32, 90), st.integers(32, 90), st.integers(32, 70), st.integers(0, 99))
def test_image_label_and_canvas_stay_aligned(tmp_path_factory, height, width, crop, number):
    root = tmp_path_factory.mktemp("data")
    label = np.random.RandomState(0).randint(0, 19, (height, width)).astype(np.uint8)
    save(np.dstack([label] * 3), root / "images/a.png")
    save(label, root / "labels/a.png")
    changes = {"crop_size": crop, "target.size": (40, 60)}
    example = cropper_of(config_of(root, (height, width), changes=changes)).example(number)
    inside, (y, x) = example["source_inside"], example["corner"]
    assert inside.sum() == min(height, crop) * min(width, crop)
    assert (example["source"][..., 0] == example["source_label"])[inside].all()
    assert (example["source_label"][~inside] == 255).all()
    assert (example["canvas"][y : y + crop, x : x + crop] == example["source"])[inside].all()
    assert not example["target_trusted"][~example["target_inside"]].any()


def test_images_of_mixed_sizes(tmp_path):
    for name, size in {"tall": (90, 20), "wide": (20, 200), "large": (300, 400)}.items():
        write_pair(tmp_path / f"images/{name}.png", tmp_path / f"labels/{name}.png", size)
    (batch,) = batches(cropper_of(config_of(tmp_path, changes={"rare_classes.enabled": False})), range(1), 3)
    assert sorted(batch.source_inside.sum((1, 2))) == [6 * 32, 32 * 11, 32 * 32]


def test_margins_belong_to_the_image_and_not_the_crop(tmp_path):
    rows = np.arange(48, dtype=np.uint8)[:, None, None] * np.ones((48, 64, 3), np.uint8)
    save(rows, write_folder(tmp_path, 1) / "images/0.png")
    cropper = cropper_of(config_of(tmp_path, changes={"target.margins": (3, 10, 0, 0)}))
    for example in map(cropper.example, range(20)):
        row = example["target"][..., 0]
        np.testing.assert_array_equal(example["target_trusted"], (row >= 3) & (row < 38))


def test_crops_are_redrawn_for_variety_and_for_the_rare_class(tmp_path):
    label = np.zeros((48, 128), np.uint8)
    label[:, 64:], label[20:30, 110:120] = 1, 2
    save(label, write_folder(tmp_path, 1, label.shape) / "labels/0.png")

    def shares(**changes):
        cropper = cropper_of(config_of(tmp_path, label.shape, changes=changes))
        crops = np.array([cropper.example(number)["source_label"] for number in range(200)])
        return np.mean([np.bincount(c.ravel()).max() <= 768 for c in crops]), (crops == 2).any((1, 2)).mean()

    plain = {"rare_classes.enabled": False, "augment.max_class_share": 1}
    assert max(shares(**plain)) < 0.3
    assert shares(**plain | {"augment.max_class_share": 0.75})[0] > 0.8
    assert shares(**plain | {"rare_classes.enabled": True})[1] > 0.8


def test_rare_class_frequencies():
    pixels = np.zeros((3, 19), int)
    pixels[:, :4] = [[900_000, 9000, 3000, 0], [900_000, 3001, 2000, 4000], [900_000, 0, 0, 0]]
    rare = rare_classes(load_config("gta2cs_mitb5"), Census(pixels, pixels.sum(1)))
    rng = np.random.RandomState(0)
    drawn = np.array([rare.draw(rng) for _ in range(5000)])
    weight = np.exp((1 - pixels.sum(0)[[0, 1, 3]] / pixels.sum()) / 0.01)
    np.testing.assert_allclose(np.bincount(drawn[:, 0])[[0, 1, 3]] / 5000, weight / weight.sum(), atol=0.02)
    assert set(map(tuple, drawn)) == {(1, 0), (1, 1), (3, 1)}  # class 2 never has more than 3000


def test_without_a_rare_class_images_are_drawn_uniformly(tmp_path, capsys):
    assert (
        cropper_of(config_of(write_folder(tmp_path), changes={"rare_classes.min_pixels": 9999})).rare is None
    )
    assert "uniformly" in capsys.readouterr().err


def test_a_bad_file_fails_its_own_batch_and_no_earlier(tmp_path):
    cropper = cropper_of(config_of(write_folder(tmp_path), changes={"pull.weight": 0}))
    example = cropper.example

    class Failing:
        contents = cropper.contents

        def example(self, number):
            if number == 5:
                raise UserError("bad file")
            return example(number)

    delivered = []
    with pytest.raises(UserError, match="bad file"):
        delivered.extend(batches(Failing(), range(9), 2))
    assert len(delivered) == 2


def test_translated_images_are_cut_like_the_source(tmp_path):
    root = write_folder(tmp_path / "data")
    settings = {"translation.engines": "folder", "translation.folder": root / "images"}
    cropper = cropper_of(config_of(root, changes=settings))
    assert all((each["translated"] == each["source"]).all() for each in map(cropper.example, range(8)))
    with pytest.raises(UserError, match="none or several for 1, 2"):
        cropper_of(
            config_of(
                root, changes=settings | {"translation.folder": write_folder(tmp_path / "few", 1) / "images"}
            )
        )


def test_scale_jitter_changes_the_size_and_the_margins_with_it(tmp_path):
    changes = {"augment.scale_jitter": 0.25, "crop_size": 96, "target.margins": (0, 12, 0, 0)}
    examples = list(map(cropper_of(config_of(write_folder(tmp_path), changes=changes)).example, range(40)))
    for inside in ("source_inside", "target_inside"):
        heights = [each[inside][:, 0].sum() for each in examples]
        assert 36 <= min(heights) < 40 and 56 < max(heights) <= 60
    assert all(
        abs(each["target_trusted"][:, 0].sum() - 0.75 * each["target_inside"][:, 0].sum()) <= 1
        for each in examples
    )


def test_source_zooms_leave_the_target_and_its_labelled_images_alone(tmp_path):
    save(np.full((48, 64, 3), 7, "u1"), tmp_path / "few/images/a.png")
    save(np.zeros((48, 64), "u1"), tmp_path / "few/labels/a.png")
    changes = {"labelled.root": tmp_path / "few", "labelled.share": 0.3, "pull.weight": 0}
    changes |= {"augment.source_zooms": (0.5, 1.5), "crop_size": 96}
    cropper = cropper_of(config_of(write_folder(tmp_path / "many"), changes=changes))
    heights = {"source": set(), "labelled": set(), "target": set()}
    for each in map(cropper.example, range(40)):
        role = "labelled" if (each["source"][each["source_inside"]] == 7).all() else "source"
        heights[role].add(each["source_inside"][:, 0].sum())
        heights["target"].add(each["target_inside"][:, 0].sum())
    assert heights == {"source": {24, 72}, "labelled": {48}, "target": {48}}


def test_the_labelled_target_has_its_share_of_the_examples(tmp_path):
    save(np.full((48, 64, 3), 7, "u1"), tmp_path / "few/images/a.png")
    save(np.zeros((48, 64), "u1"), tmp_path / "few/labels/a.png")
    changes = {"labelled.root": tmp_path / "few", "labelled.share": 0.3, "pull.weight": 0}
    cropper = cropper_of(config_of(write_folder(tmp_path / "many"), changes=changes))
    assert np.mean([(cropper.example(n)["source"] == 7).all() for n in range(300)]) == pytest.approx(
        0.3, abs=0.06
    )


@pytest.mark.parametrize("centred", [False, True])
def test_centred_labels_keep_a_thin_line_where_the_image_has_it(centred, tmp_path):
    label = np.zeros((96, 96), "u1")
    label[:, 46] = 1  # the middle one of the three columns that become column 15
    save(label, tmp_path / "labels/a.png")
    save(np.dstack([255 * label] * 3), tmp_path / "images/a.png")
    changes = {
        "augment.centred_labels": centred,
        "augment.flip_probability": 0,
        "rare_classes.enabled": False,
    }
    example = cropper_of(config_of(tmp_path, (32, 32), changes=changes)).example(0)
    assert example["source"][0, :, 0].argmax() == 15
    assert np.flatnonzero(example["source_label"][0]).tolist() == ([15] if centred else [])
