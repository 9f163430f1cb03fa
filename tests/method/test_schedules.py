"""A schedule changes a step only by rounding, and a GPU's has no branch."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from t2s_jax.config import load_config
from t2s_jax.losses.own import LOSSES, LossSpec
from t2s_jax.method.method import Method
from t2s_jax.ops import hardware
from t2s_jax.runtime.devices import Devices, to_host
from t2s_jax.training.compiling import jit_step, passes_together, trace_step
from t2s_jax.weights.convert import select
from tests.method.micro import first_batch, micro_method, state_under_way
from tests.support import error

GPU = hardware.Hardware("gpu")


SYSTEMS = {
    "HRDA, MIC and every term": {
        "model.encoder": "without_statistics",
        "model.hrda": True,
        "crop_size": 64,
        "masking.weight": 0.7,
        "teacher.mirror": True,
        "losses.own.weight": 0.3,
        "pull.positives_from": "pseudo_target",
        "feature_distance.classes": (0, 1, 2, 3, 4),
    },
    "masked tokens": {"model.encoder": "dinov2_tiny", "masking.weight": 1, "masking.unit": "tokens"},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_together_on_a_gpu_is_in_turn_on_a_cpu(name, true_float32, monkeypatch):
    monkeypatch.setitem(
        LOSSES,
        "own",
        LossSpec(lambda key, x: (x.weight * (x.logits**2).mean(-1)).mean() + x.stages[0].var(), "source"),
    )
    state, results = state_under_way(micro_method(SYSTEMS[name])), []
    method = micro_method(SYSTEMS[name] | {"model.pretrained": "given below"})
    if method.terms.feature_distance:
        state = state._replace(frozen={"encoder": select(state.teacher, "encoder")})
    for assumed in (hardware.cpu(set()), GPU):
        with hardware.assuming(assumed):
            assert passes_together(method) == (assumed == GPU)
            results.append(to_host(jit_step(method, Devices(1))(state, first_batch(method.config))))
    (expected, expected_metrics), (ours, metrics) = results

    assert metrics.keys() == expected_metrics.keys()
    assert all(value > 0 for key, value in metrics.items() if key.startswith(("loss/", "gradient_norm/")))
    for key in metrics.keys() - {"pictures"}:
        np.testing.assert_allclose(metrics[key], expected_metrics[key], rtol=1e-4, err_msg=key)
    statistics = [(each.student["batch_stats"], each.teacher["batch_stats"]) for each in (ours, expected)]
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-5), *statistics)
    for part, gradient in ours.optimizer.mu.items():
        flat = (np.concatenate(jax.tree.leaves(x), None) for x in (gradient, expected.optimizer.mu[part]))
        assert error(*flat) < 1e-4, part


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def traced_for_a_gpu(changes):
    with hardware.assuming(GPU):
        method = Method.of(load_config("demo", changes))
        return list(equations(trace_step(method, Devices(1)).jaxpr))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "branches"),
    [({}, 0), ({"model.encoder": "resnet_tiny", "translation.engines": "fda,blur"}, 0), ({"remat": True}, 1)],
)
def test_a_gpus_step_branches_only_to_save_memory(changes, branches):
    traced = traced_for_a_gpu(changes)
    assert sum(each.primitive.name in ("cond", "while") for each in traced) == branches
    # XLA gives cuDNN a grouped conv's gradient as a conv whose window is the whole image.
    convs = [each.params for each in traced if each.primitive.name == "conv_general_dilated"]
    assert convs and all(each["feature_group_count"] == each["batch_group_count"] == 1 for each in convs)


@pytest.mark.parametrize(
    ("assumed", "changes", "together"),
    [
        (GPU, {}, True),
        (GPU, {"remat": True}, False),
        (GPU, {"remat": True, "speed.passes": "together"}, True),
        (GPU, {"speed.passes": "in_turn"}, False),
        (GPU, {"accumulate": 2, "speed.passes": "together"}, False),
        (GPU, {"model.encoder": "resnet_tiny"}, False),
        (hardware.Hardware("tpu"), {}, False),
    ],
)
def test_which_schedule_is_taken(assumed, changes, together):
    with hardware.assuming(assumed):
        assert passes_together(Method.of(load_config("demo", changes))) == together
