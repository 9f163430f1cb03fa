"""`doctor`, and the settings that a process makes for GPUs and hosts."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

from t2s_jax.diagnostics import doctor, probe
from t2s_jax.ops import attention
from t2s_jax.ops.cpu import depthwise
from t2s_jax.runtime import process
from tests.support import error


@pytest.mark.slow
@pytest.mark.xdist_group("doctor")
def test_this_machine_is_well(t2s, monkeypatch):
    monkeypatch.setattr(probe, "TIMED_STEPS", 1)
    assert "A step of" in t2s("doctor", "--output", "out.json")
    report = json.loads(Path("out.json").read_text())
    assert report["ok"] and report["devices"] and len(report["checks"]) >= 4
    assert all(0 < check["error"] <= check["tolerance"] for check in report["checks"])


@pytest.mark.slow
@pytest.mark.xdist_group("doctor")
def test_it_fails_when_a_kernel_is_wrong(t2s, monkeypatch):
    right, blocks, checks = depthwise.sum_of_taps, attention._in_blocks, doctor.Examination.checks
    monkeypatch.setattr(
        depthwise, "sum_of_taps", lambda x, kernel, by: right(x, kernel.at[0, 0].multiply(0.99), by)
    )
    monkeypatch.setattr(attention, "_in_blocks", lambda q, k, v, n: blocks(q, k[:, :-1], v[:, :-1], n))
    monkeypatch.setattr(
        doctor.Examination, "checks", lambda self: list(checks(self))[:4:3]
    )  # those with no step
    monkeypatch.setattr(doctor.Examination, "seconds_a_step", lambda self: 1)
    jax.clear_caches()
    t2s("doctor", "--output", "out.json", status=1)
    jax.clear_caches()
    report = json.loads(Path("out.json").read_text())
    assert (
        not report["ok"] and [check["error"] > check["tolerance"] for check in report["checks"]] == [True] * 2
    )


@pytest.mark.slow
def test_two_devices_agree_with_one_unless_their_sum_is_wrong():
    """On a GPU's schedule. The runs of `test_train.py` spread the other over devices."""
    program = """
import jax, numpy as np
from t2s_jax.diagnostics import doctor, probe
from t2s_jax.ops.shards import Shards

probe.SETTINGS["speed.passes"], probe.TIMED_STEPS, summed, faulty = "together", 1, Shards.summed, False

def with_a_switch(self, grads, dtype):  # so that one program serves as the right and the wrong one
    total = summed(self, grads, dtype)
    if self.count > 1:
        is_on = jax.pure_callback(lambda: np.bool_(faulty), jax.ShapeDtypeStruct((), bool))
        norm, of_one_device = total["projector"]["bn2"], 2 * grads["projector"].tree["bn2"]["scale"][0]
        norm["scale"] = jax.numpy.where(is_on, of_one_device, norm["scale"])
    return total

Shards.summed, jit_step, programs = with_a_switch, probe.jit_step, {}
probe.jit_step = lambda method, devices: programs.setdefault(devices.count, jit_step(method, devices))
examination = doctor.Examination()
*_, check = examination.checks()
one = examination.steps("float32", 1)
examination.steps = lambda precision, count: one if count == 1 else probe.take_steps(precision, count)
for faulty in (False, True):
    print(check.name, check.measure() / check.tolerance, sep=";")
"""
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    lines = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).splitlines()
    (name, right), (_, wrong) = (line.split(";") for line in lines)
    assert name == "2 devices against one" and float(right) < 1 < float(wrong)


@pytest.mark.parametrize(("spoilt_steps", "passes"), [(2, True), (3, False)])
def test_a_flip_in_a_few_steps_is_no_fault(spoilt_steps, passes):
    def steps(precision, device_count):
        errors = [0.01 * (device_count > 1 and step < spoilt_steps) for step in range(probe.STEPS)]
        gradients = tuple({"large": np.full(2, 1e3), "small": np.array([1 + each, 1])} for each in errors)
        return probe.Steps(np.ones((probe.STEPS, 3)), gradients[0], 0, gradients)

    examination = doctor.Examination()
    examination.steps, examination.device_count = steps, 2
    *_, check = examination.checks()
    assert (check.measure() <= check.tolerance) == passes


def test_odd_lengths_are_padded_and_masked():
    """With XLA's implementation of the call that cuDNN gets."""
    q, k, v = np.random.RandomState(0).randn(3, 2, 67, 2, 8).astype("f4")
    assert error(attention._by_cudnn(q, k, v, "xla"), jax.nn.dot_product_attention(q, k, v)) < 1e-5


@pytest.mark.parametrize(
    ("card", "platforms", "plugin", "visible", "reason"),
    [
        (False, None, False, "0", None),
        (True, "cpu", False, "0", None),
        (True, None, False, "0", "[cuda]"),
        (True, None, True, "", "CUDA_VISIBLE_DEVICES"),
        (True, None, True, "0", "too old. The driver must be 525"),
    ],
)
def test_an_unused_gpu_is_explained(card, platforms, plugin, visible, reason, monkeypatch):
    on_the_cpu = mock.Mock(
        default_backend=lambda: "cpu", devices=mock.Mock(side_effect=RuntimeError("too old."))
    )
    on_the_cpu.config.values = {"jax_platforms": platforms}
    monkeypatch.setattr(process, "jax", on_the_cpu)
    monkeypatch.setattr(process, "metadata", mock.Mock(distributions=lambda name: [name] if plugin else []))
    monkeypatch.setattr(process, "_lists_a_card", lambda: False)
    monkeypatch.setattr(process, "DRIVER_FILES", (__file__,) if card else ())
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    assert process.why_no_gpu() is None if reason is None else reason in process.why_no_gpu()


@pytest.mark.slow
def test_settings_for_caches_and_hosts():
    program = """
import json, os, jax
from t2s_jax.runtime import process
process.configure(deterministic=True, several_hosts=True)
print(json.dumps(jax.config.values | {"XLA_FLAGS": os.environ["XLA_FLAGS"]}, default=str))
"""
    found = json.loads(subprocess.check_output([sys.executable, "-c", program], env=os.environ))
    assert found["jax_remove_custom_partitioning_ptr_from_cache_key"] is True
    assert found["jax_persistent_cache_enable_xla_caches"] == "none"
    assert "--xla_gpu_shard_autotuning=false" in found["XLA_FLAGS"]
