"""A run in several stretches: stopping it, and resuming it in another precision or with other data."""

import json
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import t2s_jax
from t2s_jax.config.sweeps import load_sweep
from t2s_jax.diagnostics.absent_devices import ABSENT_DEVICES
from t2s_jax.ops import hardware
from t2s_jax.runtime import buckets, process
from t2s_jax.runtime.stopping import catching_signals
from t2s_jax.training.compiling import cuda_graph_options
from t2s_jax.weights.files import origin_of
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.folder import Workdir
from tests.commands.runs import arguments, logged, write_data
from tests.data.files import save
from tests.support import STORED_RUN, needs, read_lines

pytestmark = pytest.mark.xdist_group("stretches")
SHORT = {"steps": 6, "precision": "auto", "val.name": "none", "pull.weight": 0, "self_training.weight": 0}


@pytest.fixture
def train(t2s):
    write_data(Path("data"))
    return lambda *more, workdir="run", status=0: t2s(
        *arguments(Path("data"), workdir, SHORT), *more, status=status
    )


def stretches(workdir="run"):
    return [(each["step"], each["precision"]) for each in read_lines(f"{workdir}/segments.jsonl")]


def provenance():
    return json.loads(Path("run/provenance.json").read_text())


@pytest.mark.slow
def test_a_stopped_run_ends_as_an_unbroken_one(train):
    train(workdir="unbroken")
    assert "Stopped at step 2 of 6" in train("--stop-at", 2) and "Stopped at step 2" in train("--stop-at", 1)
    train()
    train()
    assert logged(Path("run")) == logged(Path("unbroken")) and stretches() == [(0, "float32"), (2, "float32")]
    np.testing.assert_equal(*(checkpoints.read_state(Path(x, "checkpoints/6")) for x in ("run", "unbroken")))
    first = read_lines("run/segments.jsonl")[0]
    assert first["devices"]["count"] == 1 and "jax" in first["versions"]
    assert "has finished, in float32" in train("--config.precision=bfloat16", status=2)


@pytest.mark.slow
def test_auto_keeps_its_first_meaning_and_a_chosen_precision_is_taken(train):
    train("--stop-at", 2)
    with hardware.assuming(hardware.Hardware("cpu", fast_bfloat16=True)):
        train("--stop-at", 4)
    assert "goes on in bfloat16" in train("--config.precision=bfloat16")
    assert stretches() == [(0, "float32"), (2, "float32"), (4, "bfloat16")]
    assert json.loads(Path("run/config.json").read_text())["environment"]["precision"] == "float32"


@pytest.mark.slow
def test_an_unfinished_run_takes_other_data_only_if_asked(train):
    train("--stop-at", 2)
    before = provenance()
    save(np.zeros((48, 64), "u1"), Path("data/labelled/labels/1.png"))
    printed = train(status=2)
    assert (
        "1 labels have changed: 1" in printed
        and "--accept-changed-data" in printed
        and provenance() == before
    )
    train("--accept-changed-data", "--stop-at", 3)
    (change,) = provenance()["history"]
    assert (change["step"], change["earlier"]) == (2, {"source": {"1": before["data"]["source"]["1"]}})
    assert "changed" not in train() and provenance()["history"] == [change]


def test_an_earlier_releases_run_keeps_its_precision(tmp_path):
    from t2s_jax.training.resuming import precision_to_resume_in

    config = t2s_jax.load_config(STORED_RUN / "config.json", {"precision": "auto"})
    assert (
        precision_to_resume_in(Workdir(shutil.copytree(STORED_RUN, tmp_path / "run")), config, 298)
        == "float32"
    )


@mock.patch.dict(t2s_jax.LOSSES)
def test_each_variant_has_its_own_files_loss(tmp_path):
    for name, value in (("a", 1), ("b", 2)):
        (tmp_path / f"{name}.py").write_text(
            f"import t2s_jax\nt2s_jax.LOSSES['mine'] = t2s_jax.LossSpec(lambda key, inputs: {value}, "
            f"settings={{'{name}': 0}})\nget_config = lambda: t2s_jax.shipped('demo')"
        )
    (tmp_path / "sweep.py").write_text(
        "import t2s_jax\nfrom t2s_jax.config.sweeps import Variant, sweep\n"
        f"variants = [Variant(x, {{'losses.mine.weight': 1}}, config=f'{tmp_path}/{{x}}.py') for x in 'ab']\n"
        "get_config = lambda: sweep(t2s_jax.shipped('demo'), variants, seeds=[0])"
    )
    values = []
    for run in load_sweep(tmp_path / "sweep.py", {})[0]:
        with run.registered():
            values.append(t2s_jax.LOSSES["mine"].function(None, None))
    assert values == [1, 2]


def test_slurms_warning_is_a_request_to_stop():
    with catching_signals() as request:
        signal.raise_signal(signal.SIGUSR1)
    assert request.signal_number == signal.SIGUSR1


def test_what_is_taken_of_a_gpu(monkeypatch):
    assert ABSENT_DEVICES["rtx3070"].usable_memory == 6 * 2**30
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    with mock.patch.dict("os.environ") as environment, hardware.assuming(hardware.cuda(9)):
        process.configure(shares_gpu=True)
        assert environment["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false" and cuda_graph_options("all")
        environment["XLA_FLAGS"] = "--xla_gpu_enable_command_buffer="
        assert not cuda_graph_options("all")


@pytest.mark.slow
def test_the_weights_revision_is_known_and_can_be_asked_for():
    origin = origin_of("facebook/dinov2-small")
    assert len(origin["revision"]) == 40
    assert origin_of(f"facebook/dinov2-small@{origin['revision']}")["sha256"] == origin["sha256"]


@needs("gcsfs")
def test_a_bucket_out_of_reach_is_named_at_once(t2s, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", "http://127.0.0.1:9")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(buckets, "_why_unreachable", buckets._why_unreachable.__wrapped__)
    monkeypatch.setattr(
        "fsspec.get_filesystem_class", lambda name: pytest.importorskip("gcsfs").GCSFileSystem
    )
    printed = t2s("--config", "demo", "--workdir", "gs://bucket/run", status=2)
    assert "does not answer" in printed and "Traceback" not in printed
