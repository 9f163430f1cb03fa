"""Four steps of each baseline against the reference, through the product's own step."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.method.draws import draw_step
from t2s_jax.method.method import Method
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.layers import INFER
from t2s_jax.ops import hardware
from t2s_jax.ops.resize import resize_bilinear
from t2s_jax.runtime.devices import Devices, to_host
from t2s_jax.training.compiling import jit_step
from t2s_jax.training.starting import starting_state
from t2s_jax.weights.convert import to_tensors
from tests.reference.formula import scene
from tests.support import error, reference, save_weights, state_dict

SETTINGS = {
    "precision": "float32",
    "crop_size": 128,
    "steps": 8,
    "optimizer.warmup_steps": 2,
    "optimizer.warmup_ratio": 0.25,
    "teacher.momentum": 0.7,
    "pull.weight": 0,
    "model.dropout": 0,
    "model.drop_path": 0,
    "augment.jitter_probability": 0,
    "augment.blur_probability": 0,
    "self_training.ratio": "batch",
}
RESNET50 = {"model.encoder": "resnet50_v1c", "self_training.threshold": 0.6}
VFM_UDA = {"model.encoder": "dinov2_small", "batch_size": 2, "self_training.threshold": 0.6}
VFM_UDA |= {"optimizer.warmup_steps": 0, "optimizer.learning_rate": 5e-6 * 2**0.5}
VFM_UDA |= {"augment.distort": False, "augment.distort_target": False}
CASES = {
    "daformer_mit_b0": ("daformer_mit_b0", "gta2cs_mitb5", {"model.encoder": "mit_b0"}, 2e-3),
    "mic_mit_b0": ("hrda_mit_b0", "gta2cs_mic", {"model.encoder": "mit_b0", "masking.block": 16}, 2e-3),
    "vfm_uda_small": ("vfm_uda_small", "gta2cs_vfm", VFM_UDA, 5e-4),
    "deeplabv2_resnet50": ("deeplabv2_resnet101", "gta2cs_r101", RESNET50, 1e-2),
}


def weights(model, salt=""):
    only_in_resnet101 = re.compile(r"backbone\.layer3\.([6-9]|\d\d)\.")
    return {k: v for k, v in state_dict(model, salt).items() if not only_in_resnet101.match(k)}


def batch_of(step):
    source, label = map(np.stack, zip(*(scene(f"source/{step}/{i}", 128, 128) for i in (0, 1)), strict=True))
    target = np.stack([scene(f"target/{step}/{i}", 128, 128)[0] for i in (0, 1)])
    everywhere, trusted = np.ones((2, 2, 128, 128), bool)
    trusted[:, :4] = trusted[:, -30:] = False
    return Batch(source, label, everywhere, target, everywhere, trusted)


def stored_draws(stored):
    def draw(method, seed, step, batch):
        names = {"mix_classes": "mix_classes", "corners": "detail_corner"}
        names["kept_blocks"] = "token_keep" if "token_keep" in stored else "mic_keep"
        given = {ours: jnp.asarray(stored[name])[step] for ours, name in names.items() if name in stored}
        return draw_step(method, seed, step, batch)._replace(**given)

    return draw


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_four_steps(case, tmp_path, true_float32):
    """DAFormer takes a GPU's schedule and kernels. MIC is built on it, and takes this machine's."""
    with hardware.assuming(hardware.Hardware("gpu") if case == "daformer_mit_b0" else hardware.current()):
        assert_four_steps(case, tmp_path)


def assert_four_steps(case, tmp_path):
    model, name, changes, tolerance = CASES[case]
    expected, start = reference(f"steps_{case}"), weights(model)
    frozen = {k.removeprefix("backbone."): v for k, v in weights(model, "frozen/").items() if "backbone" in k}
    files = {
        "init_from": save_weights(start, tmp_path / "student.safetensors"),
        "model.pretrained": save_weights(frozen, tmp_path / "imagenet.safetensors"),
    }
    config = load_config(name, SETTINGS | changes | files)
    method, devices = Method.of(config), Devices(2)

    def norms(params, origin=None):
        tensors = to_tensors({"params": to_host(params)}, ENCODERS[config.model.encoder].family)
        assert set(tensors) == set(expected["names"])
        return [np.linalg.norm(tensors[n] - (origin[n] if origin else 0)) for n in expected["names"]]

    step, state = jit_step(method, devices, stored_draws(expected)), devices.replicate(starting_state(method))
    results, logged = {}, []
    for t in range(4):
        state, metrics = step(state, batch_of(t))
        logged.append(metrics)
        if t == 0:
            results["grad_norm"] = np.multiply(norms(state.optimizer.mu), 10)  # Adam keeps a tenth of it

    series = {"lr": "learning_rate", "pseudo_ratio": "confident_share"}
    series |= {key: key.replace("_", "/", 1) for key in expected if key.startswith("loss_")}
    results |= {key: np.array([metrics[ours] for metrics in logged]) for key, ours in series.items()}
    if "loss_feature_distance" in results:
        results["loss_feature_distance"] *= 0.005
    results["student_moved"] = norms(state.student["params"], start)
    results["teacher_moved"] = norms(state.teacher["params"], start)
    image = scene("forward", 128, 128)[0][None].astype("f4")
    results["final_logits"] = jax.jit(lambda v: method.model.apply(v, image, INFER).logits)(state.student)

    if case == "vfm_uda_small":
        results["final_logits"] = resize_bilinear(results["final_logits"], (128, 128))[0, 1::4, 1::4]
    errors = {key: float(f"{error(value, expected[key]):.1e}") for key, value in results.items()}
    print(errors)
    assert all(error(value, expected[key]) <= tolerance for key, value in results.items()), errors
