"""A run survives what happens to it."""

import json
import os
import resource
import shutil
import signal
import socket
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import t2s_jax
from t2s_jax.config import load_config
from t2s_jax.datasets.batching.crops import Cropper
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.label_spaces import CLASSES
from t2s_jax.errors import UserError
from t2s_jax.method import passes
from t2s_jax.method.method import Method
from t2s_jax.models.network import build_model, variable_shapes
from t2s_jax.runtime import buckets
from t2s_jax.training import loop
from t2s_jax.training.starting import starting_state
from t2s_jax.weights.convert import select, to_tensors
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.bucket import opened_workdir
from tests.commands.runs import (
    PATIENCE,
    STEPS,
    arguments,
    finish,
    launch,
    logged,
    steps_logged,
    wait_until,
    write_data,
)
from tests.data.files import config_of, on_folder
from tests.support import MICRO, PROJECT, TESTS, flags, needs, read_lines, save_weights

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("train")]
on_a_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="it compares with virtual CPU devices")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    load_config(MICRO)  # so that this process knows the encoder of the runs' checkpoints
    return write_data(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def unbroken(data, tmp_path_factory):
    """Its target's labels are deleted."""
    workdir = tmp_path_factory.mktemp("unbroken")
    printed = finish(launch(arguments(data, workdir, {"keep_checkpoints": 9, "deterministic": True})))
    starts = ("Model", "Losses", "Devices", "Translation", "Compil", "step ", "Done", "warning: source")
    starts += ("tensorboardX is not installed",)
    assert all(line.startswith(starts) for line in printed.splitlines()), printed
    return workdir


def copy_up_to(step, workdir, destination):
    shutil.copytree(workdir, destination)
    for later in checkpoints.saved_steps(destination / "checkpoints"):
        if int(later.name) > step:
            shutil.rmtree(later)
    return destination


def assert_same_run(workdir, unbroken):
    assert logged(workdir) == logged(unbroken)
    np.testing.assert_equal(
        *(checkpoints.read_state(w / f"checkpoints/{STEPS}") for w in (workdir, unbroken))
    )
    assert (workdir / "eval.json").read_text() == (unbroken / "eval.json").read_text()


def test_what_a_workdir_holds(unbroken):
    lines = read_lines(unbroken / "metrics.jsonl")
    assert [line["step"] for line in lines] == list(range(1, STEPS + 1))
    total = lines[0]["loss/source"] + lines[0]["loss/target"] + 0.1 * lines[0]["loss/pull"]
    assert lines[0]["loss/total"] == pytest.approx(total) and lines[0]["seconds_per_step"] > 0
    assert lines[-1]["loss/source"] < lines[0]["loss/source"] / 2
    config, scores = (json.loads((unbroken / f"{name}.json").read_text()) for name in ("config", "eval"))
    assert config["steps"] == scores["step"] == STEPS and config["environment"]["jax"] == jax.__version__

    page = (unbroken / "report.html").read_text()
    assert (
        "&lt;b&gt;7&lt;/b&gt;" in page
        and "<b>7</b>" not in page
        and "http" not in page.replace("http-equiv", "")
    )
    assert all(
        word in page for word in ("Confusion", "Pull weight", "pseudo-target", "mixed", "pseudo-label")
    )


@needs("tensorboardX")
def test_tensorboards_events(unbroken):
    from tensorboardX.proto.event_pb2 import Event

    raw, tags = next(unbroken.glob("tensorboard/*")).read_bytes(), set()
    while raw:  # a length, its checksum, an event, its checksum
        end = 12 + int.from_bytes(raw[:8], "little")
        tags |= {value.tag for value in Event.FromString(raw[12:end]).summary.value}
        raw = raw[end + 4 :]
    assert {"loss/pull", "val/miou", "training", "val"} <= tags


def test_signals_and_a_kill_during_a_save(data, unbroken, tmp_path, t2s):
    workdir = tmp_path / "run"
    words = arguments(data, workdir, {"deterministic": True})
    for number, after in ((signal.SIGTERM, 3), (signal.SIGINT, 14)):
        process = launch(words)
        wait_until(lambda after=after: steps_logged(workdir) >= after, process)
        process.send_signal(signal.SIGSTOP)
        assert "in use by another process" in t2s(*words, status=2)
        process.send_signal(number)
        process.send_signal(signal.SIGCONT)
        assert "is saved" in finish(process, 128 + number)
        assert checkpoints.saved_steps(workdir / "checkpoints")[0].name == str(steps_logged(workdir))

    process = launch(words)
    wait_until(lambda: any(workdir.glob("checkpoints/*tmp*/student*")), process)
    process.kill()
    finish(process, -signal.SIGKILL)
    assert any(workdir.glob("checkpoints/*tmp*"))
    assert "Resuming from step" in t2s(*arguments(data, workdir))
    assert_same_run(workdir, unbroken)
    assert sorted(path.name for path in workdir.glob("checkpoints/*")) == ["50", "60"]


def test_a_damaged_checkpoint_moved_data_and_a_bad_file(data, unbroken, tmp_path, t2s, monkeypatch):
    workdir, moved = copy_up_to(40, unbroken, tmp_path / "run"), shutil.copytree(data, tmp_path / "moved")
    largest = max(workdir.glob("checkpoints/40/teacher/**/d/*"), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:1000])
    image, example, numbers = moved / "unlabelled/images/1.png", Cropper.example, []
    content = image.read_bytes()

    def damaging_midway(self, number):
        numbers.append(number)
        if number == 4 * 35:
            image.write_bytes(content[:200])
        return example(self, number)

    words = arguments(moved, workdir, {"checkpoint_every": 25})
    with monkeypatch.context() as patch:
        patch.setattr(Cropper, "example", damaging_midway)
        printed = t2s(*words, status=2)
    assert "40 is damaged" in printed and "Resuming from step 30" in printed and str(image) in printed
    assert min(numbers) == 4 * 30  # no earlier batch is made again
    assert 30 < int(checkpoints.saved_steps(workdir / "checkpoints")[0].name) == steps_logged(workdir)
    image.write_bytes(content)
    t2s(*words)
    assert_same_run(workdir, unbroken)


def test_other_mathematics_is_refused(data, unbroken, t2s):
    before = (unbroken / "config.json").read_text()
    printed = t2s(*arguments(data, unbroken, {"pull.weight": 0.2, "seed": 1, "log_every": 7}), status=2)
    assert "pull.weight: 0.1 there, 0.2 here" in printed and "seed" in printed and "log_every" not in printed
    assert (unbroken / "config.json").read_text() == before


@pytest.mark.parametrize("foreseen", [False, True])
def test_a_full_disk_leaves_the_previous_checkpoint(foreseen, unbroken, tmp_path, monkeypatch):
    folder = copy_up_to(10, unbroken, tmp_path / "run") / "checkpoints"
    state, limits = checkpoints.read_state(folder / "10"), resource.getrlimit(resource.RLIMIT_FSIZE)
    if foreseen:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=1000))
    else:
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(UserError, match=r"(?s)Cannot save.*10 is intact.*disk is full"):
            checkpoints.save(folder, state._replace(step=np.int32(11)), {}, keep=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert checkpoints.saved_steps(folder) == [folder / "10"]
    np.testing.assert_equal(checkpoints.read_state(folder / "10"), state)


def test_a_term_that_stays_infinite_stops_the_run(data, tmp_path, t2s, monkeypatch):
    monkeypatch.setattr(passes, "cross_entropy", lambda logits, *_: logits.sum() * np.inf)
    changes = {"pull.weight": 0, "self_training.weight": 0, "checkpoint_every": 4, "val.root": "none"}
    assert "not finite, in loss/source." in t2s(*arguments(data, "run", changes), status=2)
    saved = checkpoints.read_state(tmp_path / "run/checkpoints/8")
    np.testing.assert_equal(saved.student, starting_state(Method.of(load_config("run/config.json"))).student)


@pytest.mark.parametrize("classes", [None, "a,b,c"])
def test_init_from(unbroken, classes):
    changes = {"init_from": unbroken, "steps": 500} | ({"classes": classes} if classes else {})
    state = starting_state(Method.of(load_config(unbroken / "config.json", changes)))
    old = checkpoints.read_item(unbroken / f"checkpoints/{STEPS}", "student")
    assert state.step == 0
    if classes:
        assert state.student["params"].pop("decoder")["classifier0"]["bias"].tolist() == [0, 0, 0]
        del old["params"]["decoder"]
    np.testing.assert_equal(state.student, old)


@pytest.mark.parametrize(("then", "now"), [("pixels", "tokens"), ("tokens", "pixels"), ("tokens", "tokens")])
def test_init_from_with_or_without_a_mask_token(then, now, tmp_path):
    def config_with(unit, changes):
        return load_config("demo", {"model.encoder": "dinov2_tiny", "masking.unit": unit} | changes)

    def weights(unit, value, *parts):
        shapes = select(variable_shapes(build_model(config_with(unit, {}))), *parts)
        tensors = to_tensors(jax.tree.map(lambda x: np.full(x.shape, value, "f4"), shapes), "dinov2")
        return save_weights(tensors, tmp_path / f"{value}.safetensors")

    files = {"init_from": weights(then, 1, "encoder", "decoder")}
    files["model.pretrained"] = weights("tokens", 2, "encoder")
    encoder = dict(starting_state(Method.of(config_with(now, files))).student["params"]["encoder"])
    if now == "tokens":
        np.testing.assert_array_equal(encoder.pop("mask_token"), 1 if then == "tokens" else 2)
    assert "mask_token" not in encoder and all((leaf == 1).all() for leaf in jax.tree.leaves(encoder))


def assert_same_losses(workdir, unbroken, steps):
    for ours, expected in zip(logged(workdir)[steps], logged(unbroken)[steps], strict=True):
        names = [name for name in expected if name.startswith("loss/")]
        assert [ours[name] for name in names] == pytest.approx([expected[name] for name in names], abs=1e-3)


@on_a_cpu
def test_a_checkpoint_moves_to_more_devices(data, unbroken, tmp_path, t2s):
    workdir = copy_up_to(50, unbroken, tmp_path / "run")
    assert "4 of 5" in finish(launch(arguments(data, workdir), devices=5))
    assert [each["devices"]["count"] for each in read_lines(workdir / "segments.jsonl")] == [1, 4]
    assert_same_losses(workdir, unbroken, slice(50, 54))
    t2s("eval", "--checkpoint", workdir, "--output", "alone.json")
    assert (tmp_path / "alone.json").read_text() == (workdir / "eval.json").read_text()


@on_a_cpu
def test_two_hosts_train_save_and_resume(data, unbroken, tmp_path, t2s):
    def start():
        return two_hosts(*[arguments(data, workdir)] * 2)

    workdir = tmp_path / "run"
    processes = start()
    wait_until(lambda: steps_logged(workdir) >= 12, processes[0])
    processes[1].terminate()
    assert all("is saved" in finish(process, 128 + signal.SIGTERM) for process in processes)
    assert all("Resuming" in finish(process) for process in start())
    assert [line["step"] for line in logged(workdir)] == list(range(1, STEPS + 1))
    assert_same_losses(workdir, unbroken, slice(4))
    t2s("eval", "--checkpoint", workdir, "--output", "alone.json")
    assert (tmp_path / "alone.json").read_text() == (workdir / "eval.json").read_text()


@pytest.fixture
def bucket(tmp_path, monkeypatch):
    """Gives the stand-in's objects, and a run's arguments for it."""
    (objects := tmp_path / "objects").mkdir()
    for name, value in {"STAND_IN_BUCKET": objects, "PYTHONPATH": PROJECT}.items():
        monkeypatch.setenv(name, str(value))
    load_config(TESTS / "bucket_config.py")
    return objects, ["--config", str(TESTS / "bucket_config.py")]


def test_a_run_in_a_bucket_survives_a_kill_during_an_upload(data, unbroken, bucket, t2s, monkeypatch):
    objects, config = bucket
    words = [*arguments(data, "gs://bucket/run"), *config]
    with monkeypatch.context() as patch:
        patch.setenv("STAND_IN_KILLS_AT", "checkpoints|30|teacher")
        patch.setenv("T2S_CACHE_DIR", str(objects.parent / "lost machine"))
        finish(launch(words), -signal.SIGKILL)
    assert any(objects.glob("*|30|student|*")) and t2s_jax.evaluate("gs://bucket/run")["step"] == 20
    printed = t2s(*words)
    assert "Resuming from step 20" in printed and "gs://bucket/run/report.html" in printed
    for file in objects.iterdir():  # as a download of the bucket would
        (path := Path(*file.name.split("|"))).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, path)
    assert_same_run(Path("bucket/run"), unbroken)
    assert sorted(os.listdir("bucket/run/checkpoints")) == ["50", "60"] and not Path("gs:").exists()
    assert "must be local, or start with gs://" in t2s(*arguments(data, "s3://bucket/run"), status=2)


@needs("tensorflow_datasets")
def test_records_in_a_bucket(data, bucket, t2s):
    config = [*bucket[1], *flags(on_folder(data / "labelled")), "--config.classes=" + ",".join(CLASSES)]
    t2s("prepare", *config, "--output", "gs://bucket/records")
    files, records = (
        open_dataset(config_of(root), "val") for root in (data / "labelled", "gs://bucket/records")
    )
    np.testing.assert_equal(records[1], files[1])


def test_a_mounted_bucket_is_never_renamed_in_and_has_one_writer(tmp_path, monkeypatch):
    (mounts := tmp_path / "mounts").write_text(f"bucket {tmp_path}/mount fuse.gcsfuse rw 0 0\n")
    monkeypatch.setattr(buckets, "MOUNTS", mounts)
    with (
        pytest.raises(UserError, match="taken over"),
        opened_workdir(tmp_path / "mount/run") as (folder, publish),
    ):
        folder.metrics.write_text("{}")
        publish()
        assert (
            not folder.path.is_relative_to(tmp_path)
            and (tmp_path / "mount/run/metrics.jsonl").read_text() == "{}"
        )
        (tmp_path / "mount/run/.owner").write_text("another")


def two_hosts(first, second):
    with socket.create_server(("127.0.0.1", 0)) as free:
        hosts = ["--coordinator", f"127.0.0.1:{free.getsockname()[1]}", "--process-count", "2"]
    return [launch([*words, *hosts, "--process-id", str(i)]) for i, words in enumerate((first, second))]


@on_a_cpu
def test_hosts_that_would_start_apart_stop(data, unbroken, tmp_path):
    resumed, new = copy_up_to(20, unbroken, tmp_path / "run"), tmp_path / "new"
    for process in two_hosts(arguments(data, resumed), arguments(data, new)):
        assert "20 on host 0, 0 on host 1" in finish(process, 2)
    for process in two_hosts(arguments(data, new), arguments(data, new, {"seed": 1, "target.list": "1*"})):
        assert "differ in seed, the target images" in finish(process, 2)


@on_a_cpu
@pytest.mark.parametrize(
    ("refuser", "changes", "words"),
    [(0, {"pull.weight": 0.2}, "pull.weight: 0.1 there, 0.2 here"), (1, {"stesp": 3}, "Did you mean steps")],
)
def test_when_one_host_refuses_all_say_why(refuser, changes, words, data, unbroken, tmp_path):
    workdir = copy_up_to(20, unbroken, tmp_path / "run")
    hosts = two_hosts(*(arguments(data, workdir, changes if host == refuser else {}) for host in (0, 1)))
    printed = [finish(process, 2) for process in hosts]
    assert all(words in each for each in printed) and f"Host {refuser} cannot" in printed[1 - refuser]


@on_a_cpu
def test_sigterm_ends_a_host_that_is_starting(data, tmp_path):
    processes = two_hosts(*[arguments(data, tmp_path / "run")] * 2)
    wait_until(lambda: (tmp_path / "run/config.json").exists(), processes[0])
    for process in processes:
        process.terminate()
    assert processes[0].wait(PATIENCE) == -signal.SIGTERM
    processes[1].kill()


def test_a_run_that_waits_for_its_input_says_so(data, unbroken, tmp_path, t2s, monkeypatch):
    example = Cropper.example
    monkeypatch.setattr(Cropper, "example", lambda *inputs: time.sleep(0.05) or example(*inputs))
    monkeypatch.setattr(loop, "STARVED_SECONDS", 0)
    printed = t2s(*arguments(data, copy_up_to(40, unbroken, tmp_path / "run"), {"log_every": 10}))
    assert printed.count("waits for its input") == 1
