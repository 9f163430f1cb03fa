"""`adapt`, on drawn scenes and with a tiny encoder."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import t2s_jax
from t2s_jax.adapting import guard
from t2s_jax.adapting.fingerprint import Domain, Fingerprint, take_fingerprint
from t2s_jax.adapting.proposal import propose
from t2s_jax.adapting.rules import BUDGETS, choose, settings_of
from t2s_jax.config import load_config
from t2s_jax.datasets.batching import pipeline
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.demo import CLASSES, draw_scene
from t2s_jax.features.cache import CachedView
from t2s_jax.features.cells import cells_on_device, draw_cells
from t2s_jax.features.fit import Sampler
from t2s_jax.features.ranking import doubtful_and_unlike, rank_target
from t2s_jax.inference.pictures import CAPTION, GAP, panel, tinted
from t2s_jax.training import data as training_data
from t2s_jax.workdir import checkpoints
from tests.data.files import save, write_adapts_folders
from tests.support import flags, read_lines

pytestmark = pytest.mark.xdist_group("adapt")
TINY = {"model.encoder": "dinov2_tiny", "head_start.steps": 150, "head_start.detail_steps": 20}
TINY |= {"model.decoder_width": 48, "model.upsampling": 2, "model.detail_width": 4}
TINY |= {f"{role}.size": (84, 168) for role in ("source", "target", "val", "labelled")}
SHORT = TINY | {"steps": 20, "crop_size": 56, "model.detail_width": 0, "log_every": 1}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_adapts_folders(tmp_path_factory.mktemp("scenes"))


def adapt(t2s, data, workdir, changes, *more, status=0):
    folders = (data / "source", data / "target/images", "--val", data / "val", "--effort", "standard")
    return t2s("adapt", *folders, "--workdir", workdir, *flags(changes), *more, status=status)


@pytest.fixture(autouse=True)
def no_tensorflow(monkeypatch):
    """`adapt` must not ask for it, whether it is installed or not."""
    for module in (pipeline, training_data):
        monkeypatch.setattr(module, "tensorflow", lambda: pytest.fail("adapt imported TensorFlow"))


def read(path):
    return json.loads(Path(path).read_text())


@pytest.mark.slow
def test_a_head_start_gives_an_ordinary_workdir(data, t2s, no_figures):
    segmenter = t2s_jax.adapt(
        data / "source", data / "target", val=data / "val", labelled=data / "target", effort="quick",
        workdir="run", overrides=TINY | {"labelled.list": "[0-6]*"},
    )  # fmt: skip
    image, label = draw_scene("dusk_val", 9, dusk=True)
    commonest = np.bincount(label.ravel()).max() / label.size
    assert segmenter.classes == CLASSES and (segmenter.segment(image) == label).mean() > commonest + 0.2
    assert (
        t2s_jax.evaluate("run")["iou"]
        == read("run/eval.json")["iou"]
        == read("run/eval.json")["start"]["iou"]
    )
    t2s("predict", "--checkpoint", "run", "--output", "masks", save(image, Path("a.png")))
    np.testing.assert_array_equal(Image.open("masks/a.png"), segmenter.segment(image))
    t2s("analyze", "--checkpoint", "run", "--output", "analysis", "--images", 2)
    assert read("analysis/analysis.json")["run"]["mean_ccd"] > 0
    verdict, page = read("run/verdict.json"), Path("run/report.html").read_text()
    assert sorted(verdict["worth_labelling"]) == ["7", "8", "9"] and "Most worth labelling" in page
    assert (
        page.index(f"Trust: {verdict['trust']['level']}") < page.index("held-out source") < page.index("<img")
    )
    again = t2s_jax.train("run/config.json", "run")  # a second call in one process finds it finished
    np.testing.assert_array_equal(again.logits(image), segmenter.logits(image))


@pytest.mark.slow
def test_fine_tuning_is_kept_and_resumes_exactly(data, t2s):
    printed = adapt(t2s, data, "run", SHORT | {"keep_best": True, "eval_every": 10})
    assert all(
        words in printed for words in ("24 images", "Expected time", "Kept the fine-tuned", "t2s predict")
    )
    scores, by_step = (
        read("run/eval.json"),
        {each["step"]: each["miou"] for each in read_lines("run/evals.jsonl")},
    )
    assert (read("run/verdict.json")["kept"], scores["step"], scores["start"]["step"]) == ("adapted", 20, 0)
    assert t2s_jax.evaluate("run/best")["miou"] == max(by_step.values()) > min(by_step.values())
    target = open_dataset(load_config("run/config.json"), "target")
    image = target[rank_target(t2s_jax.load("run"), target).least_certain[0]].image
    segmenter = t2s_jax.load("run")
    drawn = tinted(panel(image), segmenter.segment(image), segmenter.palette, None)
    shown = np.asarray(Image.open("run/pictures/target.png"))[CAPTION:, :-GAP]
    np.testing.assert_array_equal(shown[: len(drawn), -drawn.shape[1] :], drawn)
    start, end = (checkpoints.read_item(Path(f"run/checkpoints/{n}"), "student")["params"] for n in (0, 20))
    moved = {
        part for part, x in optax.tree.sub(start["encoder"], end["encoder"]).items() if optax.tree.norm(x)
    }
    assert moved == {"stage3", "stage4", "norm"}

    shutil.copytree("run", "cut", ignore=shutil.ignore_patterns("20", "best"))
    assert "Resuming from step 10" in adapt(t2s, data, "cut", SHORT | {"eval_every": 10})
    np.testing.assert_equal(
        *(checkpoints.read_state(Path(each, "checkpoints/20")) for each in ("run", "cut"))
    )
    assert read("cut/verdict.json") == read("run/verdict.json")


@pytest.mark.slow
def test_the_start_is_kept_after_a_rate_that_is_far_too_high(data, t2s):
    changes = SHORT | {
        "optimizer.learning_rate": 1,
        "self_training.weight": 0,
        "source_loss.images": "source",
    }
    assert "from before fine-tuning" in adapt(t2s, data, "run", changes)
    scores = read("run/eval.json")
    assert read("run/verdict.json")["kept"] == "start" and scores["adapted"]["miou"] < scores["miou"]
    assert t2s_jax.evaluate("run")["miou"] == scores["start"]["miou"]

    adapt(t2s, data, "run", changes | {"inference.mirror": False})
    again = read("run/eval.json")
    assert again["miou"] == again["start"]["miou"] != scores["miou"] and again["adapted"]["step"] == 20
    assert "This workdir opens <b>the head start" in Path("run/report.html").read_text()
    t2s("eval", "--checkpoint", "run", "--config.inference.mirror=false", "--output", "plain.json")
    assert read("plain.json")["miou"] == again["miou"]


class ByBrightness:
    classes = ("dark", "middle", "bright")

    def __init__(self, collapses_at_dusk):
        self.collapses_at_dusk = collapses_at_dusk

    def segment(self, image):
        grey = image.mean(-1)
        collapsed = self.collapses_at_dusk and grey.mean() < 100
        return np.digitize(grey / grey.mean(), (0.8, 1.2)).astype("u1") * (not collapsed)


def test_a_collapse_on_the_target_alone_is_seen():
    day, dusk = draw_scene("day", 0, dusk=False)[0], draw_scene("dusk", 0, dusk=True)[0] // 2
    probes = guard.Probes({"source": [(day, ByBrightness(False).segment(day))]}, [dusk], cell=14)
    start, collapsed = (
        guard.signs_of(ByBrightness(each).segment, probes, ByBrightness.classes) for each in (False, True)
    )
    assert collapsed["source"] == start["source"] and collapsed["edges"] == 0 < start["edges"]
    assert [guard.verdict(start, each)["kept"] for each in (start, collapsed)] == ["adapted", "start"]


@pytest.mark.parametrize(("share", "kept"), [(0.2, "adapted"), (0.31, "adapted"), (0.36, "start")])
def test_an_aligned_start_is_kept_if_the_class_shares_drift_away(share, kept):
    start, adapted = ({"class_shares": {"ground": 1 - each, "object": each}} for each in (0.3, share))
    assert guard.verdict(start, adapted, np.array([0.85, 0.15]))["kept"] == kept
    assert guard.verdict(start, adapted)["kept"] == "adapted"


def test_mistakes_are_named_before_any_long_work(data, t2s):
    assert "same images" in t2s("adapt", data / "source", data / "source/images", status=2)
    assert "no folder lost" in t2s("adapt", data / "source", "lost", status=2)
    assert "no weight file" in adapt(t2s, data, "run", {"model.pretrained": "lost.pth"}, status=2)
    assert "too few" in t2s("adapt", data / "source", "--config.source.list=0*", status=2)
    assert not Path("run").exists()


def test_a_class_with_no_pixels_is_named(data, capsys):
    propose({"source": data / "source"}, "quick", {"classes": (*CLASSES, "tram")})
    assert "tram, so the model cannot learn it" in capsys.readouterr().err


def test_a_val_that_is_trained_on_is_named(data, tmp_path):
    for kind in ("images", "masks"):
        shutil.copytree(data / "target" / kind, tmp_path / "few" / kind)
    folders = {"source": data / "source", "labelled": tmp_path / "few", "val": data / "val"}
    propose(folders, "quick", {})  # the names are the same, but not the images
    shutil.copy(data / "val/images/3.png", tmp_path / "few/images")
    with pytest.raises(t2s_jax.UserError, match=r"also in --labelled: 3\.png"):
        propose(folders, "quick", {})
    with pytest.raises(t2s_jax.UserError, match="also in the source"):
        propose(folders | {"val": data / "source"}, "quick", {})


@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9)), min_size=1), st.sets(st.integers(0, 9)))
def test_no_image_is_worth_labelling_twice(images, known):
    doubts, layouts = np.transpose(images)
    chosen = doubtful_and_unlike(doubts, layouts[:, None], np.reshape([*known], (-1, 1)), 5)
    assert len(chosen) == len(set(layouts[chosen]) - known) == min(len(set(layouts) - known), 5)


SIDES = st.tuples(st.integers(8, 9000), st.integers(8, 9000)).filter(lambda size: max(size) < 20 * min(size))


@given(SIDES, SIDES, st.integers(3, 10**6), st.floats(1e-4, 1), st.sampled_from(list(BUDGETS)))
def test_the_rules_give_a_config_with_a_bounded_cache(source, target, images, thickness, budget):
    domains = {"source": Domain(images, source, (9,) * 6), "target": Domain(9, target, (99,) * 6)}
    found = Fingerprint(domains, {"background": 0.9, "object": 0.1}, {"background": 1, "object": thickness})
    config = load_config("custom", settings_of(choose(found, *budget)))
    width = {"dinov2_small": 384, "dinov2_base": 768}[config.model.encoder]
    assert config.head_start.views * np.prod(config.source.size) / 14**2 * 4 * width * 2 < 2.5e9
    assert config.crop_size <= min(*config.source.size, *config.target.size)


@pytest.mark.parametrize(
    "thickness, mixes",
    [({"wire": 0.005}, True), ({"blob": 0.15}, False), ({"blob": 0.15, "wire": 0.005}, True)],
)
def test_one_thin_class_turns_classmix_on(thickness, mixes):
    domains = dict.fromkeys(("source", "target"), Domain(50, (480, 640), (9,) * 6))
    found = Fingerprint(domains, {"background": 0.8, "blob": 0.1, "wire": 0.1}, thickness)
    (choice,) = (each for each in choose(found, "standard", False) if "self_training.mix" in each.settings)
    assert choice.settings["self_training.mix"] == mixes
    assert ("without ClassMix" in choice.why) != mixes


@pytest.mark.parametrize("scale", [1, 3])
def test_thickness_is_a_stripes_width_over_the_root_of_the_images_area(scale, tmp_path):
    row = np.repeat([0, 1, 0, 2, 0], np.multiply(scale, [30, 2, 30, 20, 18])).astype("u1")
    label = np.tile(row, (25 * scale, 1))
    save(label, tmp_path / "labels/a.png")
    save(np.dstack([label] * 3), tmp_path / "images/a.png")
    config = load_config("custom", {"source.root": tmp_path, "classes": "ground,wire,road"})
    found = take_fingerprint({"source": open_dataset(config, "source")}, config.classes, np.ones(3))
    assert (found.thickness["wire"], found.thickness["road"]) == pytest.approx((2 / 50, 20 / 50))


def test_the_labelled_target_has_its_share_of_the_head_starts_cells():
    def view(value):
        return CachedView(np.zeros((4, 4, 2), "f2"), None, np.full((8, 8), value, "u1"))

    cells = Sampler([view(0)] * 50, [view(1)], share=0.25, seed=0).on_device
    _, labels = draw_cells(jax.random.key(0), cells, 768, upsampling=1, window=1)
    assert labels.mean() == pytest.approx(0.25, abs=0.04)


def test_a_cells_window_has_its_neighbours_labels_and_ignores_what_is_outside():
    def view(rows, columns, first):
        numbers = first + np.arange(rows * columns).reshape(rows, columns)
        return CachedView(
            numbers[..., None].astype("f2"), None, np.kron(numbers, np.ones((4, 4))).astype("u1")
        )

    cells = cells_on_device([view(2, 2, 100), view(3, 5, 0)], 2, 0)
    features, labels = draw_cells(jax.random.key(0), cells, 200, upsampling=2, window=4)
    windows = dict(zip(np.ravel(features).tolist(), labels.tolist(), strict=True))
    assert windows[6] == [[0, 1, 1, 2], [5, 6, 6, 7], [5, 6, 6, 7], [10, 11, 11, 12]]
    assert windows[101] == [[255] * 4, [100, 101, 101, 255], [100, 101, 101, 255], [102, 103, 103, 255]]
