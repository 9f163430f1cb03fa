"""Inference against the PyTorch originals, with weights that come through the product's importer."""

import re

import jax
import numpy as np
import pytest
from PIL import Image

from t2s_jax.models.layers import INFER
from t2s_jax.models.network import build_model
from t2s_jax.workdir.load import open_trained
from tests.reference.formula import scene
from tests.support import error, flags, reference, save_training_checkpoint, save_weights, state_dict

TOLERANCE = 1e-4
HRDA = {"model.encoder": "mit_b0", "crop_size": 128, "precision": "float32", "val.size": (128, 224)}

pytestmark = pytest.mark.usefixtures("true_float32")


def forward(trained, image):
    model = build_model(trained.config)
    return jax.jit(lambda v, x: model.apply(v, x, INFER))(trained.variables, image[None].astype("f4"))


@pytest.mark.parametrize(
    ("case", "config", "encoder", "size"),
    [
        ("daformer_mit_b0", "gta2cs_mitb5", "mit_b0", (75, 123)),
        pytest.param("daformer_mit_b5", "gta2cs_mitb5", "mit_b5", (64, 96), marks=pytest.mark.slow),
        pytest.param(
            "deeplabv2_resnet101", "gta2cs_r101", "resnet101_v1c", (200, 233), marks=pytest.mark.slow
        ),
    ],
)
def test_logits_and_stages(case, config, encoder, size, tmp_path):
    path = save_weights(state_dict(case), tmp_path / "weights.safetensors")
    trained = open_trained(path, config, {"model.encoder": encoder, "precision": "float32"})
    output, expected = forward(trained, scene("forward", *size)[0]), reference(f"forward_{case}")
    assert error(output.logits, expected["logits"]) <= TOLERANCE
    for number, stage in enumerate(output.stages, 1):
        assert error(stage[..., :8], expected[f"stage{number}"]) <= TOLERANCE


@pytest.mark.slow
def test_hrda_window(tmp_path):
    path = save_training_checkpoint(state_dict("hrda_mit_b0"), tmp_path / "latest.pth")
    output = forward(open_trained(path, "gta2cs_hrda", HRDA), scene("forward", 128, 224)[0][:, :128])
    assert error(output.logits, reference("forward_hrda_mit_b0")["window_logits"]) <= TOLERANCE


@pytest.mark.slow
def test_a_mic_checkpoint_slides_in_predict_and_eval(t2s, tmp_path):
    path = save_training_checkpoint(state_dict("hrda_mit_b0"), tmp_path / "latest.pth")
    for folder in ("images", "labels"):
        (tmp_path / folder).mkdir()
    Image.fromarray(scene("forward", 128, 224)[0]).save("images/a.png")
    model = ["--config", "gta2cs_mic", "--checkpoint", path, *flags(HRDA)]

    t2s("predict", *model, "--output", "out", "--logits", "images")
    logits = np.load("out/a.npy")
    assert error(logits[None, 1::4, 1::4], reference("forward_hrda_mit_b0")["slide_logits"]) <= TOLERANCE

    Image.fromarray(logits.argmax(-1).astype(np.uint8)).save("labels/a.png")
    assert re.search(r"mIoU +100.00", t2s("eval", *model, "--val", "."))
