"""A stroke mends its own pixels, and little else."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import t2s_jax
from t2s_jax.datasets.demo import CLASSES, draw_scene
from tests.data.files import save
from tests.labelling.test_loop import TINY, answer_truly

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("label")]


def masks_of(labeller):
    taught = labeller.taught(labeller.standing())
    return np.array([labeller.loop.mask(taught, index) for index in range(len(labeller.images))])


@pytest.mark.parametrize("answers", [0, 30])
def test_one_stroke_leaves_the_other_images_nearly_as_they_were(run, answers):
    labeller = t2s_jax.label(run)
    answer_truly(labeller, answers)
    labeller.add_class("cloud")
    before = masks_of(labeller)
    truth = draw_scene("dusk", 0, dusk=True)[1]
    stored = labeller.save().segment(labeller.images[0])
    y, x = np.median(np.argwhere(stored != truth), 0).astype(int)
    for name in (CLASSES[(stored[y, x] + 1) % len(CLASSES)], "cloud"):
        labeller.paint(0, [(x, y)], name, radius=3)
        assert (masks_of(labeller) != before)[1:].mean() < 0.05
        mask = labeller.save().segment(labeller.images[0])
        assert (mask[y - 1 : y + 2, x - 1 : x + 2] == labeller.classes.index(name)).all()
        assert (mask != stored).mean() < 0.2
        labeller.undo()


def test_an_empty_colour_channel_is_learnt_from(tmp_path):
    image = np.zeros((40, 80, 3), "u1")
    image[..., 1] = np.random.RandomState(0).randint(30, 60, (40, 80)) + 150 * (np.arange(80) >= 50)
    save(image, path := tmp_path / "in/a.png")
    labeller = t2s_jax.label(tmp_path / "in", classes="cell", workdir=tmp_path / "run", overrides=TINY)
    assert labeller.classes == ("background", "cell")
    for _ in range(30):
        question = labeller.ask()
        labeller.answer(question, "cell" if question.x >= 50 else "background")
    assert (labeller.save().segment(path) == (image[..., 1] > 100)).mean() > 0.97


def test_a_save_that_is_cut_short_does_not_count_and_predict_says_so(run, t2s, monkeypatch):
    labeller = t2s_jax.label(run)
    answer_truly(labeller, 3)
    labeller.save()
    answer_truly(labeller, 1)
    monkeypatch.setattr("t2s_jax.labelling.labeller.show_correction", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        labeller.save()
    assert not labeller.is_saved()
    assert "unsaved answers" in t2s("predict", "--checkpoint", run, "--output", "masks", labeller.images[0])


def test_a_model_that_was_never_taught_predicts_nothing(run, t2s):
    t2s_jax.label("scenes/target/images", classes="a,b", workdir="new", overrides=TINY)
    assert "never been taught" in t2s(
        "predict", "--checkpoint", "new", "--output", "masks", "scenes/target", status=2
    )


def test_an_unreadable_image_does_not_stop_the_start(run):
    for path in sorted(Path("scenes/target/images").iterdir())[:-1]:
        path.write_bytes(path.read_bytes()[:100])
    shutil.rmtree("scenes/val")
    assert t2s_jax.label(run).ask().image.name == "9.png"
