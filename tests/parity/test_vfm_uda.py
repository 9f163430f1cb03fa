"""VFM-UDA's network and files. `test_steps.py` has its training."""

import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest

import t2s_jax
from t2s_jax.config import load_config
from t2s_jax.errors import UserError
from t2s_jax.inference.scores import network_scores
from t2s_jax.models.network import build_model, variable_shapes
from t2s_jax.weights.convert import to_tensors
from t2s_jax.weights.files import read_tensors
from t2s_jax.workdir.load import open_trained
from tests.reference.formula import scene
from tests.support import REFERENCE, error, pytorch, reference, save_weights, state_dict

SMALL = {"crop_size": 128, "val.size": (128, 224), "precision": "float32"}
pytestmark = pytest.mark.xdist_group("vfm")


@pytest.fixture(scope="module")
def tensors():
    tensors = state_dict("vfm_uda_small")
    return tensors | {"token_masking.mask_token": tensors["encoder.mask_token"].copy()}


@pytest.mark.slow
def test_a_window_and_sliding(tensors, tmp_path, true_float32):
    path, expected = save_weights(tensors, tmp_path / "a.safetensors"), reference("forward_vfm_uda_small")
    trained, image = open_trained(path, changes=SMALL), scene("forward", 128, 224)[0]
    window = jax.jit(lambda v, x: network_scores(build_model(trained.config), v, x))
    assert (
        error(window(trained.variables, image[None, :, :128] * 1.0)[0, 1::4, 1::4], expected["window_logits"])
        <= 1e-4
    )
    logits = t2s_jax.load(path, "gta2cs_vfm", SMALL).logits(image)
    assert error(np.exp(logits[1::4, 1::4]), expected["slide_probabilities"]) <= 1e-4


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


@pytest.mark.slow
def test_a_lightning_file_opens_and_nothing_in_it_runs(tensors, t2s):
    torch = pytorch()
    networks = {"network": tensors, "network_ema": {name: 2 * value for name, value in tensors.items()}}
    weights = {f"{net}.{k}": torch.from_numpy(v) for net, each in networks.items() for k, v in each.items()}
    settings = {
        "network": torch.nn.Sequential(torch.nn.Conv2d(1, 1, 1)),
        "trap": Trap(),
        "ids": {1},
        "at": Path(),
    }
    settings["itself"] = settings
    torch.save({"state_dict": weights, "hyper_parameters": settings, "rate": np.float64(1)}, "a.ckpt")
    t2s("export", "--checkpoint", "a.ckpt", "--format", "safetensors", "--output", "out")
    np.testing.assert_equal(read_tensors(Path("out")), tensors)
    teacher = open_trained("a.ckpt", teacher=True).variables
    np.testing.assert_array_equal(
        teacher["params"]["encoder"]["mask_token"], 2 * tensors["encoder.mask_token"]
    )
    assert not Path("sprung").exists()


def test_a_fault_is_given_under_the_files_own_name(tensors, tmp_path):
    lacking = {name: value for name, value in tensors.items() if name != "encoder.blocks.3.attn.qkv.bias"}
    with pytest.raises(UserError, match=r"1 missing: encoder\.blocks\.3\.attn\.qkv\.bias"):
        open_trained(save_weights(lacking, tmp_path / "a.safetensors"))


def test_vit_b_has_the_published_tensors():
    shapes = variable_shapes(build_model(load_config("gta2cs_vfm")))
    ours = to_tensors(jax.tree.map(lambda x: np.empty(x.shape, bool), shapes), "dinov2")
    published = json.loads((REFERENCE / "tensors/vfm_uda_base.json").read_text())
    del published["token_masking.mask_token"]
    assert {name: list(value.shape) for name, value in ours.items()} == published
