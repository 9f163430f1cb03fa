"""A step is the same in parts, and on several devices."""

import json
import os
import re
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest

from t2s_jax.diagnostics.collectives import count_collectives
from t2s_jax.runtime.devices import Devices, to_host
from t2s_jax.training.compiling import jit_step
from t2s_jax.weights.convert import select
from tests.method.micro import first_batch, micro_method, state_under_way
from tests.support import PROJECT

WITHOUT_BATCH_NORM = {
    "model.encoder": "dinov2_tiny",
    "model.decoder": "vfm",
    "model.drop_path": 0.5,
    "masking.weight": 1,
    "masking.unit": "tokens",
    "source_loss.mean": "labelled",
    "self_training.ratio": "batch",
    "feature_distance.weight": 1,
    "feature_distance.classes": (2, 4),
    "pull.weight": 0,
}
EVERY_EXCHANGE = {
    "model.decoder": "daformer",
    "model.decoder_width": 96,
    "model.dropout": 0.3,
    "masking.weight": 1,
}


IN_PARTS = {"generalisation": True, "self_training.weight": 0, "accumulate": 2}


def one_step(changes, device_count=1):
    """Its metrics, its gradient and statistics, and its exchanges."""
    changes = {"batch_size": 4} | changes
    state, method = (
        state_under_way(micro_method(changes)),
        micro_method(changes | {"model.pretrained": "below"}),
    )
    if method.terms.feature_distance:
        state = state._replace(frozen={"encoder": select(state.teacher, "encoder")})
    devices, batch = (
        Devices(4, jax.devices()[:device_count], method.config.accumulate),
        first_batch(method.config),
    )
    step = jit_step(method, devices).lower(state, batch).compile()
    assert not re.search(r" all-reduce\(.*searchsorted", step.as_text())  # each device samples by itself
    after, metrics = to_host(step(devices.replicate(state), next(devices.feed([batch]))))
    return metrics, (after.optimizer.mu, after.student["batch_stats"]), count_collectives(step.as_text())


def differences(first, second):
    losses = [
        abs(first[0][name] / value - 1) for name, value in second[0].items() if name.startswith("loss/")
    ]
    trees = [
        optax.tree.norm(optax.tree.sub(ours, other)) / optax.tree.norm(other)
        for ours, other in zip(first[1], second[1], strict=True)
        if other
    ]
    return float(np.max([*losses, *trees]))


@pytest.mark.slow
def test_parts_equal_the_whole_batch():
    whole = one_step(WITHOUT_BATCH_NORM)
    assert whole[0]["loss/feature_distance"] > 0
    assert differences(one_step(WITHOUT_BATCH_NORM | {"accumulate": 2}), whole) < 1e-4


@pytest.mark.slow
def test_devices_agree_and_add_their_gradients_up_once():
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=4"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    found = json.loads(
        subprocess.check_output([sys.executable, "-m", __name__], env=environment, cwd=PROJECT)
    )
    assert found["four devices"] < 1e-4 and found["two devices in two parts"] < 1e-4
    assert found["norms"] < 0.1 and found["same picture"]
    assert 1 < found["gradients sent"] < 1.5


HLO = """HloModule step
%body (p: f32[4]) -> f32[4] {
  %a = (f32[4]{0}, bf16[2,3]{1,0}) all-reduce-start(%p, %q), to_apply=%add
  %b = f32[4]{0} all-reduce-done(%a)
}
%limit (p: f32[4]) -> pred[] {
  %n = s32[]{:T(128)} constant(7)
}
%nested (p: f32[4]) -> f32[4] {
  %w = f32[4]{0} while(%p), condition=%limit, body=%body
}
ENTRY %main (p: f32[4]) -> f32[4] {
  %g = (u8[5]{0}, u8[10]{0}) all-gather-start(%p), dimensions={0}
  ROOT %w = f32[4]{0} while(%p), condition=%limit, body=%nested, backend_config={"known_trip_count":{"n":"3"}}
}
"""


def test_exchanges_count_once_for_each_trip():
    assert count_collectives(HLO) == {"count": 1 + 3 * 7, "bytes": 10 + 3 * 7 * (16 + 12)}


if __name__ == "__main__":
    one, four = (one_step(EVERY_EXCHANGE, count) for count in (1, 4))
    whole, cut = (one_step(IN_PARTS, count) for count in (1, 2))
    norms = [float(abs(four[0][name] / value - 1)) for name, value in one[0].items() if "gradient_" in name]
    results = {"four devices": differences(four, one), "two devices in two parts": differences(cut, whole)}
    results |= {"norms": max(norms), "gradients sent": four[2]["bytes"] / (4 * optax.tree.size(one[1][0]))}
    results["same picture"] = np.array_equal(*(each[0]["pictures"]["source"] for each in (one, four)))
    print(json.dumps(results))
