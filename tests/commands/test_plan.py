"""`plan`, with this CPU standing in for the absent device, whose own compiler is a large download."""

import json
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest

from t2s_jax.config import load_config
from t2s_jax.diagnostics.absent_devices import ABSENT_DEVICES
from t2s_jax.diagnostics.flops import product_flops
from t2s_jax.method import step
from t2s_jax.method.method import Method
from t2s_jax.method.state import state_shapes
from t2s_jax.ops import hardware
from tests.support import MICRO, flags

SOURCE_ONLY = {"pull.weight": 0, "self_training.weight": 0}


@pytest.fixture
def plan(t2s, monkeypatch):
    def run(memory, *words, platform="cpu"):
        stand_in = SimpleNamespace(
            hardware=hardware.Hardware(platform),
            memory=memory,
            usable_memory=memory,
            compiler_options={},
            devices=lambda: jax.devices("cpu"),
        )
        monkeypatch.setitem(ABSENT_DEVICES, "a100", stand_in)
        options = ["--device", "a100", "--output", "plan.json", *flags(SOURCE_ONLY), *words]
        return t2s("plan", "--config", MICRO, *options), json.loads(Path("plan.json").read_text())

    before = {name: jax.config.values[name] for name in ("jax_platforms", "jax_enable_compilation_cache")}
    yield run
    for name, value in before.items():
        jax.config.update(name, value)


def test_the_state_is_donated_and_counts_once(plan):
    printed, figures = plan(10**9, "--hlo", "step.hlo")
    state = jax.tree.leaves(state_shapes(Method.of(load_config(MICRO, SOURCE_ONLY))))
    state_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in state)
    assert 0.95 * state_bytes < figures["donated_bytes"] <= state_bytes
    held = figures["argument_bytes"] + figures["temporary_bytes"] + figures["output_bytes"]
    assert figures["peak_bytes"] == held - figures["donated_bytes"]
    assert figures["fits"] and "yes" in printed and figures["host_callbacks"] == 0
    assert Path("step.hlo").read_text().startswith("HloModule")


def test_it_sees_too_little_memory_and_a_host_callback(plan, monkeypatch):
    def noisy_rate(config, number):
        jax.debug.print("{}", number)
        return 0.0

    monkeypatch.setattr(step, "learning_rate", noisy_rate)
    _, figures = plan(1000, "--quick")
    assert not figures["fits"] and figures["host_callbacks"] == 1 <= figures["host_waits"]


@pytest.mark.slow
def test_a_card_that_is_too_small_takes_the_passes_in_turn(plan):
    words = flags(
        {"model.encoder": "without_statistics", "self_training.weight": 1, "speed.cuda_graphs": "all"}
    )
    printed, roomy = plan(10**9, *words, platform="gpu")
    assert (roomy["passes"], roomy["host_waits"]) == ("together", 0) and f"{roomy['kernels']:,}" in printed
    printed, short = plan(roomy["peak_bytes"], *words, platform="gpu")
    assert short["passes"] == "in_turn" and "Memory is short" in printed


def test_flops_count_every_turn_of_a_loop():
    def work(image, kernels):
        def convolve(x, kernel):
            return jax.lax.conv(x, kernel, (1, 1), "SAME"), None

        return jax.lax.scan(convolve, image, kernels)[0] @ jnp.ones((8, 7))

    jaxpr = jax.make_jaxpr(work)(jnp.ones((1, 4, 8, 8)), jnp.ones((5, 4, 4, 3, 3)))
    assert product_flops(jaxpr) == 2 * (5 * 4 * 8 * 8 * 4 * 3 * 3 + 4 * 8 * 8 * 7)
