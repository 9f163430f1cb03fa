"""The ideas in examples/, each on the smallest model, and the tools of a researcher's day."""

import csv
import json
import os
import shutil
import subprocess
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from PIL import Image

import t2s_jax
from t2s_jax.method.method import Method
from t2s_jax.training.starting import starting_state
from t2s_jax.workdir import checkpoints
from tests.commands.runs import finish, launch
from tests.data.files import on_folder, write_adapts_folders, write_folder
from tests.support import MICRO, PROJECT, STORED_RUN, flags, needs, read_lines, save_weights

IDEAS = ("class_thresholds", "cutmix", "pyramid_decoder", "discriminator")
SHORT = {"steps": 4, "checkpoint_every": 2, "log_every": 1, "val.name": "none", "pull.weight": 0}
PLAIN = SHORT | {"self_training.weight": 0}


@pytest.fixture(autouse=True)
def own_tables():
    t2s_jax.load_config(MICRO)
    with ExitStack() as stack:
        for name in ("LOSSES", "PSEUDO_LABELS", "MIXES", "DECODERS", "ENCODERS"):
            stack.enter_context(mock.patch.dict(getattr(t2s_jax, name)))
        yield


def on_micro(folder, *names):
    """One config file with all these ideas, since each step that differs must be compiled."""
    start = f't2s_jax.config.loading.read_config("{MICRO}")'
    for name in names:
        text = (PROJECT / "examples" / f"{name}.py").read_text()
        assert len(text.splitlines()) < 60
        (path := folder / f"{name}.py").write_text(text.replace('t2s_jax.shipped("demo")', start))
        start = f't2s_jax.config.loading.read_config("{path}")'
    return path


@pytest.mark.slow
def test_the_ideas_resume_exactly_and_agree_on_two_devices(t2s, tmp_path):
    words = ["--config", str(on_micro(tmp_path, *IDEAS)), *flags(SHORT | {"mixes.cutmix.area": 0.3})]
    t2s(*words, "--workdir", "one")
    whole = checkpoints.read_state(Path("one/checkpoints/4"))
    shutil.copytree("one", "cut", ignore=shutil.ignore_patterns("4"))
    shutil.copytree("cut", "two")
    assert "area: 0.3 there" in t2s(*words, "--workdir", "cut", "--config.mixes.cutmix.area=0.4", status=2)
    assert "Resuming from step 2" in t2s(*words, "--workdir", "cut")
    np.testing.assert_equal(checkpoints.read_state(Path("cut/checkpoints/4")), whole)

    finish(launch([*words, "--workdir", "two"], devices=2))
    t2s("compare", "one", "two", "--output", "compared", "--tolerance", 1e-4)
    other = json.loads(Path("compared/compare.json").read_text())["runs"][1]
    assert other["parts_at"] is None and other["weights_at"] == 4
    # Adam turns rounding into whole steps for a bias that a norm cancels, so kernels are compared.
    one, two = (checkpoints.read_item(Path(x, "checkpoints/4"), "student")["params"] for x in ("one", "two"))
    for path, leaf in flatten_dict(one).items():
        if path[-1] == "kernel":
            np.testing.assert_allclose(flatten_dict(two)[path], leaf, atol=1e-5)
    assert other["environment"] == {"devices": "1 x cpu, then 2 x cpu"}
    last = read_lines("two/metrics.jsonl")[-1]
    assert last["loss/domain"] > 0 and "gradient_norm_estimate/domain" in last

    del t2s_jax.DECODERS["pyramid"]
    assert "--config" in t2s(
        "predict", "--checkpoint", "one", "--output", "out", PROJECT / "docs/demo.png", status=2
    )


@pytest.mark.slow
def test_a_trainer_shows_what_the_ideas_do(tmp_path):
    config = t2s_jax.load_config(on_micro(tmp_path, *IDEAS), SHORT | {"mixes.cutmix.area": 0.25})
    trainer = t2s_jax.Trainer(config)
    state, metrics, seen = trainer.step(trainer.state, trainer.batch(0))
    assert metrics["step"] == 1 and int(trainer.state.step) == 0
    before, after = (np.asarray(each.parts["pseudo_labels"]) for each in (trainer.state, state))
    for index in np.unique(seen["pseudo_label"]):
        mean = seen["confidence"][seen["pseudo_label"] == index].mean()
        assert after[index] == pytest.approx(0.9 * before[index] + 0.1 * mean, rel=1e-4)
    is_kept = seen["confidence"] >= after[seen["pseudo_label"]]
    np.testing.assert_array_equal(seen["pseudo_weight"], is_kept)
    discriminators = (each.student["params"]["losses"]["domain"] for each in (trainer.state, state))
    assert not np.array_equal(*(each["layers_0"]["kernel"] for each in discriminators))


def test_a_backbone_brings_its_names(tmp_path):
    width = 40
    shapes = {"stem.0": (width, 3, 4, 4), "stem.1": (width,), "head.fc": (1000, 8 * width)}
    tensors = {}
    for i, depth in enumerate((2, 2, 6, 2)):
        wide = width << i
        if i:
            shapes[f"stages.{i}.downsample.0"] = (wide // 2,)
            shapes[f"stages.{i}.downsample.1"] = (wide, wide // 2, 2, 2)
        for block in (f"stages.{i}.blocks.{j}" for j in range(depth)):
            shapes |= {f"{block}.conv_dw": (wide, 1, 7, 7), f"{block}.norm": (wide,)}
            shapes |= {f"{block}.mlp.fc1": (4 * wide, wide, 1, 1), f"{block}.mlp.fc2": (wide, 4 * wide, 1, 1)}
            tensors[f"{block}.gamma"] = np.full(wide, 7, "f4")
    for name, shape in shapes.items():
        tensors |= {f"{name}.weight": np.full(shape, 7, "f4"), f"{name}.bias": np.full(shape[0], 7, "f4")}
    weights = save_weights(tensors, tmp_path / "model.safetensors")
    config = t2s_jax.load_config(on_micro(tmp_path, "timm_backbone"), PLAIN | {"model.pretrained": weights})
    encoder = starting_state(Method.of(config)).student["params"]["encoder"]
    assert len(flatten_dict(encoder)) == len(tensors) - 2
    assert all((np.asarray(leaf) == 7).all() for leaf in jax.tree.leaves(encoder))


def test_two_sources_have_their_own_sizes_and_shares(tmp_path):
    assert dict(t2s_jax.load_config(PROJECT / "examples/two_sources.py").more_sources[0])["name"] == "synthia"
    first, second = (write_folder(tmp_path / name, 4) for name in "ab")
    for label in second.glob("labels/*"):
        Image.new("L", Image.open(label).size, 18).save(label)
    more = [{"name": "folder", "root": str(second), "size": (32, 32), "share": 0.25}]
    changes = PLAIN | {"more_sources": more, "crop_size": 48, "classes": list("abcdefghijklmnopqrs")}
    trainer = t2s_jax.Trainer(t2s_jax.load_config(MICRO, on_folder(first) | changes))
    labels = np.concatenate([trainer.batch(step).source_label for step in range(100)])
    is_second = np.isin(labels, (18, 255)).all((1, 2))
    assert 0.17 < is_second.mean() < 0.33
    assert ((labels[is_second] == 18).sum((1, 2)) <= 32 * 32).all()


@pytest.mark.slow
def test_two_sources_resume_exactly(tmp_path):
    first, second = (write_folder(tmp_path / name, count) for name, count in (("a", 4), ("b", 2)))
    changes = {"more_sources": [{"root": str(second)}], "classes": list("abcdefghijklmnopqrs")}
    config = t2s_jax.load_config(MICRO, on_folder(first) | PLAIN | changes)
    for name, stop_at in (("whole", None), ("cut", 2), ("cut", None)):
        t2s_jax.train(config, tmp_path / name, stop_at=stop_at)
    np.testing.assert_equal(
        *(checkpoints.read_state(tmp_path / x / "checkpoints/4") for x in ("whole", "cut"))
    )


@pytest.mark.slow
@pytest.mark.xdist_group("adapt")
def test_adapt_takes_a_further_source(t2s):
    write_adapts_folders(Path("scenes"))
    tiny = {"model.encoder": "dinov2_tiny", "head_start.steps": 5, "head_start.detail_steps": 2}
    folders = ("scenes/source", "scenes/target/images", "--source", "scenes/val")
    printed = t2s("adapt", *folders, "--size", 84, "--workdir", "run", *flags(tiny))
    count = len([*Path("scenes").glob("source/images/*"), *Path("scenes").glob("val/images/*")])
    assert f"source: {count} images" in printed and Path("run/verdict.json").exists()


@pytest.mark.slow
@needs("wandb", "mlflow")
def test_callbacks_and_trackers_across_a_resumption(tmp_path, monkeypatch):
    store = (tmp_path / "store").as_uri()
    for name in ("CACHE", "CONFIG", "DATA"):
        monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path / "wandb"))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store)
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    config = t2s_jax.load_config(MICRO, PLAIN | {"trackers": ("wandb", "mlflow")})
    heard = []
    for stop_at in (2, None):
        t2s_jax.train(config, tmp_path / "run", stop_at=stop_at, callbacks=[lambda *x: heard.append(x)])
    logged = read_lines(tmp_path / "run/metrics.jsonl")
    assert heard == [(line["step"], line) for line in logged] and len(heard) == 4

    import mlflow

    (run,) = mlflow.search_runs(experiment_names=["t2s-jax"], output_format="list")
    history = mlflow.MlflowClient().get_metric_history(run.info.run_id, "loss/total")
    assert {x.step: x.value for x in history} == {line["step"]: line["loss/total"] for line in logged}
    files = list(tmp_path.glob("run/wandb/offline-run-*/*.wandb"))
    assert len({file.name for file in files}) == 1 and b"loss/total" in files[-1].read_bytes()
    assert not (tmp_path / "run/tensorboard").exists()


def test_compare_names_what_differs(t2s):
    for seed, name in enumerate(("a", "b", "=c&")):
        run = shutil.copytree(STORED_RUN, Path(name))
        stored = json.loads((run / "config.json").read_text())
        stored |= {"seed": seed} | ({"steps": 7} if seed == 2 else {})
        (run / "config.json").write_text(json.dumps(stored))
        scores = {"step": 298, "miou": 10.0 * seed, "iou": {"+road_1": 10.0 * seed}}
        (run / "eval.json").write_text(json.dumps(scores))
        lines = [{"step": x, "loss/total": 1, "loss/pull": 1 + 0.01 * (x > 1) * (seed == 2)} for x in (1, 2)]
        (run / "metrics.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    t2s("compare", "a", "b", "=c&", "--output", "out")
    _, second, third = json.loads(Path("out/compare.json").read_text())["runs"]
    assert (second["settings"], second["parts_at"], second["weights"]) == ({"seed": 1}, None, 0)
    assert (third["parts_at"], third["parts_in"]) == (2, "loss/pull")
    header, row, _ = csv.reader(Path("out/classes.csv").read_text("utf-8-sig").splitlines())
    assert header[3] == "'=c&" and row == ["'+road_1", "5.00", "7.07", "20.00", ""]
    assert r"+road\_1 & 5.0 $\pm$ 7.1 & 20.0" in Path("out/classes.tex").read_text()
    assert "=c&amp;" in Path("out/compare.html").read_text()
    assert "two runs" in t2s("compare", "a", "--output", "out", status=2)


def test_an_exported_file_opens_alone(t2s):
    t2s("export", "--checkpoint", STORED_RUN, "--format", "safetensors", "--output", "model.safetensors")
    image = np.random.RandomState(0).randint(0, 256, (40, 60, 3), "u1")
    np.testing.assert_array_equal(*(t2s_jax.load(x).logits(image) for x in ("model.safetensors", STORED_RUN)))


def test_the_array_job_saves_before_it_requeues(tmp_path):
    stand_ins = {
        "t2s": "trap 'echo \"saved $5\" >> log; exit 138' USR1; sleep 0.5; kill -USR1 $PPID; sleep 9 & wait",
        "scontrol": 'echo "$@" >> log',
    }
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    job = {"SLURM_ARRAY_TASK_ID": "1", "SLURM_ARRAY_TASK_COUNT": "3", "SLURM_JOB_ID": "42"}
    job["PATH"] = f"{tmp_path}:{os.environ['PATH']}"
    subprocess.run(["bash", PROJECT / "examples/sweep.sbatch", "sweeps/sampling"], cwd=tmp_path, env=job)
    assert (tmp_path / "log").read_text() == "saved 1/3\nrequeue 42\n"
