"""A workdir of format 1 opens in this release. Never change the fixture to make these pass."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import t2s_jax
from t2s_jax.config import load_config
from t2s_jax.datasets.demo import draw_scene
from t2s_jax.method.method import Method
from t2s_jax.training.scales import with_stored_scales
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.folder import Workdir
from tests.data.files import save, write_adapts_folders
from tests.support import STORED_ADAPTATION, STORED_RUN, read_lines


def test_it_scores_as_it_did(t2s, tmp_path):
    printed = t2s("eval", "--checkpoint", STORED_RUN, "--output", "eval.json")
    now, then = (json.loads((folder / "eval.json").read_text()) for folder in (tmp_path, STORED_RUN))
    assert now["iou"] == pytest.approx(then["iou"], abs=0.01) and now["step"] == then["step"]
    assert f"{now['miou']:.2f}" in printed and now["tail_classes"] == then["tail_classes"]
    t2s("eval", "--checkpoint", STORED_RUN, "--teacher", "--output", "teacher.json")
    assert 0.01 < abs(json.loads((tmp_path / "teacher.json").read_text())["miou"] - now["miou"]) < 20


@pytest.mark.slow
def test_it_resumes_as_it_did(t2s, tmp_path):
    shutil.copytree(STORED_RUN, "run")
    printed = t2s("--config", "run/config.json", "--workdir", "run", "--config.log_every=1")
    assert "Resuming from step 298" in printed
    then = json.loads(STORED_RUN.with_suffix(".next.json").read_text())
    now = read_lines("run/metrics.jsonl")[-1]
    assert {name: now[name] for name in then} == pytest.approx(then, rel=1e-3)


def test_a_newer_format_is_refused(t2s, monkeypatch):
    monkeypatch.setattr(checkpoints, "FORMAT", 0)
    assert "Upgrade" in t2s("eval", "--checkpoint", STORED_RUN, status=2)


def test_results_outlive_their_checkpoints(t2s):
    shutil.copytree(STORED_RUN, "run", ignore=shutil.ignore_patterns("checkpoints"))
    assert "not its checkpoints" in t2s("--config", "demo", "--workdir", "run", status=2)
    assert read_lines("run/metrics.jsonl") == read_lines(STORED_RUN / "metrics.jsonl")


def test_a_stored_config_that_lacks_a_key_says_so(t2s):
    shutil.copytree(STORED_RUN, "run")
    stored = json.loads(Path("run/config.json").read_text())
    del stored["classes"]
    Path("run/config.JSON").write_text(json.dumps(stored))
    assert "config.JSON lacks classes" in t2s("--config", "run/config.JSON", "--workdir", "run", status=2)
    meta = json.loads((path := Path("run/checkpoints/298/meta/metadata")).read_text())
    del meta["config"]["model"]["decoder"]
    path.write_text(json.dumps(meta))
    assert "lacks model.decoder" in t2s("eval", "--checkpoint", "run", status=2)


def test_it_keeps_the_scale_of_its_release(t2s):
    image = draw_scene("dusk_val", 0, dusk=True)[0][..., 0]
    save(image.astype("u2") * 16, Path("in/deep.png"))
    save(np.rint(image * (16 / 257)).astype("u1"), Path("in/dark.png"))
    assert "flat or clipped" in t2s(
        "predict", "--checkpoint", STORED_RUN, "--output", "out", "--logits", "in"
    )
    np.testing.assert_array_equal(np.load("out/deep.npy"), np.load("out/dark.npy"))
    assert with_stored_scales(load_config("demo"), Workdir(STORED_RUN)).source.scale == "type"


@pytest.mark.slow
def test_a_workdir_of_adapt_opens_its_head_start_and_is_finished(t2s):
    write_adapts_folders(Path("scenes"))
    shutil.copytree(STORED_ADAPTATION, "run")
    then = json.loads(Path("run/eval.json").read_text())
    for checkpoint, scores in (("run", then["start"]), ("run/checkpoints/10", then["adapted"])):
        assert t2s_jax.evaluate(checkpoint)["iou"] == pytest.approx(scores["iou"], abs=0.01)
    assert "Kept the model from before fine-tuning" in t2s("--config", "run/config.json", "--workdir", "run")
    again = json.loads(Path("run/eval.json").read_text())  # it did not know its `val`'s content
    assert again.keys() >= then.keys() and again["iou"] == pytest.approx(then["iou"], abs=0.01)
    assert not Path("run/earlier").exists()

    t2s("--config", "run/config.json", "--workdir", "run", "--config.val.list=[01]*")
    now = json.loads(Path("run/eval.json").read_text())
    assert now["images"] == pytest.approx(
        {name: then["images"][name] for name in ("0.png", "1.png")}, abs=0.01
    )
    assert "This workdir opens <b>the head start" in Path("run/report.html").read_text()


def test_a_stored_run_keeps_the_scale_of_its_pull_loss():
    config = load_config(STORED_RUN / "config.json", {"pull.reduction": "auto"})
    assert Method.of(config).pull_settings.reduction == "sum"
    assert with_stored_scales(config, Workdir(STORED_RUN)).pull.reduction == "mean"
