"""The manual's loss, added from a config file."""

import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy.special import entr, softmax

import t2s_jax
from t2s_jax.training.resuming import require_same_run
from t2s_jax.workdir import checkpoints
from tests.method.equations import Equations
from tests.method.micro import watch_step
from tests.support import MICRO, STORED_RUN, examples, flags, read_lines

ALONE = {"pull.weight": 0, "self_training.weight": 0, "losses.entropy.temperature": 2}


@pytest.fixture
def config_file(tmp_path):
    on_micro = f't2s_jax.config.loading.read_config("{MICRO}")'
    (path := tmp_path / "entropy.py").write_text(
        examples("extending.md")[0].replace('t2s_jax.shipped("demo")', on_micro)
    )
    with mock.patch.dict(t2s_jax.LOSSES):
        t2s_jax.load_config(path)
        yield path


@pytest.mark.slow
def test_the_step_adds_it(config_file, true_float32):
    seen = watch_step(ALONE | {"losses.entropy.weight": 0.5})
    logits = Equations(seen).logits(seen.before.student, seen.batch.target)
    entropy = entr(softmax(logits / 2, -1)).sum(-1).mean()
    assert seen.metrics["loss/entropy"] == pytest.approx(entropy, rel=1e-4)
    assert seen.metrics["loss/total"] == pytest.approx(seen.metrics["loss/source"] + 0.5 * entropy, rel=1e-4)
    assert seen.metrics["gradient_norm/entropy"] > 0


@pytest.mark.slow
def test_it_resumes_and_its_model_opens_without_it(config_file, t2s):
    words = ("--config", config_file, *flags(ALONE | {"steps": 4, "checkpoint_every": 2, "val.name": "none"}))
    assert "Losses: source, entropy" in t2s(*words, "--workdir", "run")
    assert read_lines("run/metrics.jsonl")[-1]["loss/entropy"] > 0
    shutil.copytree("run", "cut", ignore=shutil.ignore_patterns("4"))
    for change, said in (
        ("temperature=3", "temperature: 2.0 there, 3.0 here"),
        ("weight=0", "0.05 there, off"),
    ):
        assert said in t2s(*words, "--workdir", "cut", f"--config.losses.entropy.{change}", status=2)
    assert "Resuming from step 2" in t2s(*words, "--workdir", "cut")
    np.testing.assert_equal(*(checkpoints.read_state(Path(each, "checkpoints/4")) for each in ("run", "cut")))

    del t2s_jax.LOSSES["entropy"]
    assert t2s_jax.load("run").segment(np.zeros((8, 8, 3), "u1")).shape == (8, 8)
    assert "loss entropy is not defined" in t2s("--config", "run/config.json", "--workdir", "new", status=2)


def test_an_older_workdir_still_resumes(config_file):
    meta, path = checkpoints.read_meta(STORED_RUN / "checkpoints/298"), STORED_RUN / "config.json"
    require_same_run(meta, t2s_jax.load_config(path), STORED_RUN)
    with pytest.raises(t2s_jax.UserError, match=r"losses\.entropy\.weight: off there, 1\.0 here"):
        require_same_run(meta, t2s_jax.load_config(path, {"losses.entropy.weight": 1}), STORED_RUN)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"losses.entorpy.weight": 0}, "Did you mean losses.entropy.weight"),
        ({"losses.entropy.temperature": "warm"}, "must be a number"),
        ({"generalisation": True, "self_training.weight": 0}, "Set losses.entropy.images"),
    ],
)
def test_mistakes_in_its_keys(changes, message, config_file):
    with pytest.raises(t2s_jax.UserError, match=message):
        t2s_jax.load_config(config_file, changes)
