"""What holds of every step."""

import jax
import numpy as np
import optax
import pytest

from t2s_jax.method.draws import draw_step
from t2s_jax.method.optimizer import adamw_update
from t2s_jax.method.step import train_step
from t2s_jax.ops import hardware
from t2s_jax.runtime.devices import Devices, to_host
from t2s_jax.training.compiling import jit_step
from t2s_jax.training.starting import starting_state
from t2s_jax.weights.convert import select
from tests.engine_files import write_engine_files
from tests.method.micro import first_batch, micro_method, state_under_way
from tests.support import CASES, error

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("step")]


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def losses(metrics):
    return {name: value for name, value in metrics.items() if name.startswith("loss/")}


@pytest.fixture(scope="module")
def everything():
    """Every term at once."""
    changes = {"masking.weight": 1, "feature_distance.classes": (5, 6)}
    state = state_under_way(micro_method(changes))
    method = micro_method(changes | {"model.pretrained": "given below"})
    state = state._replace(frozen={"encoder": select(state.student, "encoder")})
    step = jit_step(method, Devices(1))
    return method, state, first_batch(method.config), lambda *inputs: to_host(step(*inputs))


def test_the_teacher_follows_the_student(everything):
    _, state, batch, step = everything
    for number, kept in ((0, 0), (5, 5 / 6), (500, 0.98)):
        teacher = step(state._replace(step=np.int32(number)), batch)[0].teacher["params"]
        expected = optax.incremental_update(state.student["params"], state.teacher["params"], 1 - kept)
        assert max(jax.tree.leaves(jax.tree.map(error, teacher, expected))) < 1e-6


def test_no_gradient_reaches_the_teacher(everything):
    method, state, batch, _ = everything
    batch = jax.device_put(batch)

    def total(teacher):
        draws = draw_step(method, state.seed, state.step, batch)
        return train_step(method, state._replace(teacher=teacher), batch, draws)[1]["loss/total"]

    with hardware.assuming(hardware.PORTABLE):
        assert optax.tree.norm(jax.jit(jax.grad(total))(state.teacher)) == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"source_label": 255},
        {"source_label": 0},
        {"source_label": 6},
        {"source": 0, "canvas": 0, "target": 0, "style": 0},
        {"source": 128, "canvas": 128, "target": 255, "style": 255},
        {"target_trusted": False, "target_inside": False},
    ],
    ids=["all void", "one class and no thing", "a distance of 0", "black", "constant", "all padding"],
)
def test_a_degenerate_batch_stays_finite(everything, changes):
    _, state, batch, step = everything
    after, metrics = step(
        state, batch._replace(**{k: np.full_like(getattr(batch, k), v) for k, v in changes.items()})
    )
    assert len(losses(metrics)) == 6 and all_finite((after, losses(metrics)))
    assert after.skipped_steps == 0


def test_a_step_that_is_not_finite_teaches_nothing(everything):
    _, state, batch, step = everything
    broken = jax.tree.map(lambda x: x * np.nan, state.frozen)
    after, metrics = step(
        state._replace(frozen=broken), batch._replace(source_label=batch.source_label * 0 + 6)
    )
    assert np.isnan(metrics["loss/feature_distance"]) and (after.step, after.bad_steps) == (6, 1)
    np.testing.assert_equal((after.student, after.optimizer), (state.student, state.optimizer))
    assert all_finite(after.teacher)
    assert step(after._replace(frozen=state.frozen), batch)[0][-3:-1] == (0, 1)


def test_the_update_is_optaxs_adamw_and_spares_layer_norms():
    config, rng = micro_method().config, np.random.RandomState(0)
    params = {"encoder": {"norm1": {"scale": 1.0}, "bn1": {"scale": 1.0}}, "decoder": {"fc": {"bias": 1.0}}}
    grads = jax.tree.map(lambda _: rng.randn(), params)
    ours, _ = adamw_update(config, np.int32(0), params, grads, optax.scale_by_adam().init(params))
    rates = config.optimizer.learning_rate * np.array([config.optimizer.head_multiplier, 1, 1])
    for *leaves, rate, decay in zip(
        *map(jax.tree.leaves, (ours, grads)), rates, (0.01, 0.01, 0), strict=True
    ):
        adamw = optax.adamw(rate, weight_decay=decay)
        assert abs(leaves[0] - 1 - adamw.update(leaves[1], adamw.init(1.0), 1.0)[0]) < 2e-7


def test_muon_evens_out_an_inner_kernels_step_and_leaves_the_rest_to_adamw():
    rng = np.random.RandomState(0)
    layers = {name: {"kernel": rng.randn(3, 3, 4, 4).astype("f4")} for name in ("mix0", "classifier")}
    params = {"encoder": layers, "decoder": layers}
    grads = jax.tree.map(lambda x: (rng.randn(*x.shape) * [1, 0.3, 0.1, 0.03]).astype("f4"), params)

    def after(share):
        changes = {"model.encoder": "small_tiny", "model.decoder": "light", "optimizer.warmup_steps": 0}
        config = micro_method(changes | {"optimizer.muon_step": share}).config
        return adamw_update(config, np.int32(0), params, grads, optax.scale_by_adam().init(params))[0]

    muon, adamw = after(0.04), after(0)
    step = muon["decoder"].pop("mix0")["kernel"] - layers["mix0"]["kernel"]
    del adamw["decoder"]["mix0"]
    np.testing.assert_equal(*jax.tree.map(np.asarray, (muon, adamw)))
    assert np.linalg.norm(step) == pytest.approx(0.04 * np.linalg.norm(layers["mix0"]["kernel"]), 1e-4)
    assert np.linalg.cond(step.reshape(-1, 4)) < 2 and np.vdot(step, grads["decoder"]["mix0"]["kernel"]) < 0


SYSTEMS = {
    "source-only": {"self_training.weight": 0, "pull.weight": 0, "augment.distort": True},
    "HRDA and MIC with the pull loss": {"model.hrda": True, "crop_size": 64, "masking.weight": 1},
    "DAFormer's decoder, recomputed": {
        "model.decoder": "daformer",
        "model.decoder_width": 8,
        "remat": True,
        "masking.weight": 1,
    },
    "a frozen DINOv2 with MIC": {
        "model.encoder": "dinov2_tiny",
        "model.freeze_encoder": True,
        "pull.weight": 0,
        "masking.weight": 1,
    },
    "five engines": {
        "generalisation": True,
        "self_training.weight": 0,
        "translation.engines": "fda,weather,cartoon",
    },
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_each_system_learns_its_batch(name, tmp_path):
    changes = SYSTEMS[name]
    if name == "five engines":
        files = write_engine_files(tmp_path) | {"styles": CASES / "folder-image-modes/images"}
        changes = changes | {f"translation.{key}": path for key, path in files.items()}
        changes["translation.optional_engines"] = "style,adain"
    method = micro_method(changes)
    state = start = starting_state(method)
    step, batch, logged = jit_step(method, Devices(1)), first_batch(method.config), []
    for _ in range(12):
        state, metrics = step(state, batch)
        logged.append(losses(to_host(metrics)))
    assert all_finite(logged) and state.skipped_steps == 0
    assert logged[-1]["loss/source"] < 0.95 * logged[0]["loss/source"]
    for part, params in start.student["params"].items():
        moved = optax.tree.norm(optax.tree.sub(params, state.student["params"][part])) > 0
        assert moved != (part == "encoder" and method.config.model.freeze_encoder)
