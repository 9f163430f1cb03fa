"""A workdir's model and scores belong to the data that made them."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import t2s_jax
from t2s_jax.adapting.proposal import propose
from t2s_jax.config import load_config
from t2s_jax.datasets.reading import digests
from t2s_jax.workdir.load import open_trained
from t2s_jax.workdir.provenance import changes
from tests.commands.test_adapt import TINY, read
from tests.data.files import save, write_scenes
from tests.data.test_layouts import opened
from tests.support import flags

pytestmark = pytest.mark.xdist_group("changed data")
SMALL = TINY | {
    "head_start.steps": 10,
    "head_start.views": 4,
    "model.detail_width": 0,
    "inference.mirror": False,
}


def words(data="data", settings=None):
    folders = (f"{data}/source", f"{data}/target/images", "--val", f"{data}/val")
    return ("adapt", *folders, "--effort", "quick", "--workdir", "run", *flags(SMALL | (settings or {})))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    from t2s_jax.commands.cli import main

    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp("finished"))
        for role, split in (("source", "day"), ("target", "dusk"), ("val", "dusk_val")):
            write_scenes(Path("data", role), split, 3)
        assert main(words()) == 0
    return folder


@pytest.fixture
def again(finished, t2s):
    """Runs the same command on a copy of the data and the workdir."""
    shutil.copytree(finished, ".", dirs_exist_ok=True)
    return lambda *more, status=0, **options: t2s(*words(**options), *more, status=status)


def turn_over(path):
    save(np.asarray(Image.open(path))[::-1], Path(path))


def model_in(workdir):
    return read(f"{workdir}/checkpoints/0/meta/metadata")["checksums"]


@pytest.mark.slow
def test_moved_data_is_no_change(again):
    model, scores = model_in("run"), read("run/eval.json")
    shutil.move("data", "elsewhere")
    printed = again(data="elsewhere")
    assert "changed" not in printed and "mIoU" not in printed
    assert (model_in("run"), read("run/eval.json")) == (model, scores)
    assert open_trained("run").config.source.root.endswith("elsewhere/source")


@pytest.mark.slow
def test_another_val_is_scored_and_reaches_eval_and_load(again):
    model, before = model_in("run"), read("run/eval.json")["miou"]
    turn_over("data/val/masks/1.png")
    assert "val: 1 labels have changed: 1." in again()
    assert read("run/eval.json")["miou"] == t2s_jax.evaluate("run")["miou"] != before
    again("--val", write_scenes(Path("other"), "day_val", 2), settings={"inference.mirror": True})
    assert t2s_jax.load("run").mirror and model_in("run") == model
    assert t2s_jax.evaluate("run")["images"] == read("run/eval.json")["images"]
    assert len(read("run/eval.json")["images"]) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "said", "of_an_earlier_release"),
    [
        ("source/masks/0.png", "source: 1 labels have changed: 0", False),
        ("target/images/2.png", "target: 1 images have changed: 2", False),
        ("source/masks/0.png", "source: the labels have changed", True),
    ],
)
def test_other_training_data_makes_a_new_model_beside_the_old(file, said, of_an_earlier_release, again):
    model, scores = model_in("run"), read("run/eval.json")
    save(np.asarray(Image.open(f"data/{file}")) // 2, Path("data", file))
    for path in [*Path("run").rglob(".t2s-written"), Path("run", "provenance.json")] * of_an_earlier_release:
        path.unlink()
    printed = again(settings={"head_start.translated_share": 1} if "target" in file else None)
    (earlier,) = Path("run/earlier").iterdir()
    assert said in printed and str(earlier) in printed and "other settings" not in printed
    assert (model_in(earlier), read(earlier / "eval.json")) == (model, scores) and model_in("run") != model
    assert t2s_jax.evaluate(earlier)["miou"] == scores["miou"] and "changed" not in again(
        settings={"head_start.translated_share": 1} if "target" in file else None
    )


@pytest.mark.slow
def test_edited_results_are_kept_and_named(again):
    for name in ("config.json", "eval.json", "report.html"):
        Path("run", name).write_text("mine")
    turn_over("data/val/masks/1.png")
    assert "run/config.json, run/eval.json, run/report.html" in again()
    assert {Path("run", name).read_text() for name in ("config.json", "eval.json", "report.html")} == {"mine"}
    again("--overwrite")
    assert read("run/eval.json")["miou"] == t2s_jax.evaluate("run")["miou"] and read("run/config.json")


@pytest.mark.slow
def test_a_cut_off_target_image_is_found_before_anything_is_replaced(again):
    for number in range(40):  # more than are sampled
        shutil.copy("data/target/images/0.png", f"data/target/images/copy{number}.png")
    for number in range(43):
        path = Path(f"data/target/images/copy{number}.png")
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2])
        try:
            propose({"source": "data/source", "target": "data/target/images"}, "quick", {})
            break
        except t2s_jax.UserError:
            path.write_bytes(whole)
    assert path.name in again(status=2) and not Path("run/earlier").exists()


def test_digests_follow_content_and_are_remembered(tmp_path, monkeypatch):
    root = write_scenes(tmp_path / "a", "day", 2)
    save(
        noise := np.random.RandomState(0).randint(0, 256, (256, 512, 3), "u1"),
        root / "images/0.png",
        compress_level=0,
    )
    first = opened(root, classes="auto").digests()
    assert opened(shutil.copytree(root, tmp_path / "b"), classes="auto").digests() == first
    with monkeypatch.context() as patch:
        patch.setattr(digests, "_digest", lambda path: pytest.fail("it read an untouched file"))
        assert opened(root, classes="auto").digests() == first
    before, noise[128, 256] = (root / "images/0.png").stat(), 255 - noise[128, 256]
    os.utime(
        save(noise, root / "images/0.png", compress_level=0), ns=(before.st_atime_ns, before.st_mtime_ns)
    )
    assert [a != b for a, b in zip(first, opened(root, classes="auto").digests(), strict=True)] == [
        True,
        False,
    ]
    (root / "classes.txt").write_text("\n".join((root / "classes.txt").read_text().split("\n")[::-1]))
    assert opened(root, classes="auto").digests()[1][1] != first[1][1]


def test_renaming_is_no_change_but_swapping_labels_is():
    then = {"a": ["1", "2"], "b": ["3", "4"]}
    assert not changes("source", then, {"x": ["3", "4"], "y": ["1", "2"]})
    assert changes("source", then, {"a": ["1", "4"], "b": ["3", "2"]}) == [
        "source: 2 labels have changed: a, b"
    ]


def test_inference_follows_the_size_of_training(tmp_path):
    sizes = {"source.size": (70, 140), "target.size": (56, 112)}
    folders = {
        "source": write_scenes(tmp_path / "a", "day", 3),
        "target": write_scenes(tmp_path / "b", "dusk", 3),
    }
    for config in (
        load_config("custom", sizes),
        load_config("gta2cs_mitb5", sizes),
        propose(folders, "quick", sizes).config,
    ):
        assert config.val.size == (56, 112)
    assert propose({"source": folders["source"]}, "quick", {"source.size": (70, 140)}).config.val.size == (
        70,
        140,
    )
    assert load_config("custom", sizes | {"val.size": (64, 64)}).val.size == (64, 64)


def test_predictions_in_vals_own_values(t2s):
    truth = np.tile(np.arange(48, dtype=np.uint8) // 16, (32, 1))
    save(np.random.RandomState(0).randint(0, 256, (32, 48, 3), "u1"), Path("val/images/a.png"))
    save(truth + 1, Path("val/masks/a.png"))
    for folder, kind, mask in (
        ("values", "val", (truth + 1).clip(1, 2)),
        ("indices", "indices", truth.clip(0, 1)),
    ):
        save(mask, Path(folder, "a.png"))
        t2s("eval", "--predictions", folder, "--val", "val", "--output", "eval.json", "--values", kind)
        assert json.loads(Path("eval.json").read_text())["miou"] == pytest.approx(50)
    t2s("eval", "--predictions", "values", "--val", "val", "--values", "indices", "--output", "eval.json")
    assert json.loads(Path("eval.json").read_text())["iou"]["class 1"] == 0
