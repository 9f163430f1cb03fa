"""A workdir of format 1 opens in this release. Never change the fixture to make these pass."""

import json
import shutil

import pytest

from t2s_jax.training import checkpoints
from tests.support import STORED_RUN, read_lines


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
