"""Exported models compute what the product does."""

import json
import subprocess
import sys
from pathlib import Path

import cv2
import jax
import numpy as np
import pytest
from PIL import Image

from t2s_jax.config import load_config
from t2s_jax.datasets.demo import draw_scene
from t2s_jax.formats.sizes import resize_image
from t2s_jax.inference.export.writers import write_safetensors
from t2s_jax.models.network import build_model, variable_shapes
from t2s_jax.weights.files import read_tensors
from t2s_jax.workdir.load import load, open_trained
from tests.support import STORED_RUN, error, examples, flags, needs, save_training_checkpoint, state_dict

IMAGE = draw_scene("dusk_val", 0, dusk=True)[0]
MODELS = {
    "mit": {},
    "resnet": {"model.encoder": "resnet_tiny", "model.decoder": "deeplabv2"},
    "dinov2": {"model.encoder": "dinov2_tiny"},
    "patch": {"model.encoder": "dinov2_tiny", "model.decoder": "patch", "model.detail_width": 4}
    | {"model.overlap": True, "model.smoothing": 4}
    | {"inference.mirror": True},
    "hrda": {"model.encoder": "resnet_tiny", "model.hrda": True},
}


def random_weights(changes):
    config, rng = load_config("demo", changes), np.random.RandomState(0)
    shapes = variable_shapes(build_model(config))
    variables = jax.tree.map(lambda x: rng.normal(0, 0.2, x.shape).astype("f4"), shapes)
    variables["batch_stats"] = jax.tree.map(lambda x: 0.5 + abs(x), variables["batch_stats"])
    write_safetensors(Path("weights.safetensors"), config, variables, None, {})
    np.testing.assert_equal(open_trained("weights.safetensors", "demo", changes).variables, variables)
    return "weights.safetensors"


def onnx_session(path):
    return pytest.importorskip("onnxruntime").InferenceSession(path)


@pytest.mark.slow
@needs("jax2onnx")
@pytest.mark.parametrize("name", MODELS)
def test_onnx(name, t2s):
    changes, image = MODELS[name], IMAGE[:, :64] if name == "hrda" else IMAGE
    model = ("--checkpoint", random_weights(changes), "--config", "demo", *flags(changes))
    t2s("export", *model, "--format", "onnx", "--output", "model.onnx")
    program = "import onnxruntime; onnxruntime.InferenceSession('model.onnx')"
    assert not subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stderr
    session, segmenter = onnx_session("model.onnx"), load(model[1], "demo", changes)
    for images in (image[None], np.stack([image[::-1], image, image // 2])):
        (logits,) = session.run(["logits"], {"image": images})
        assert logits.dtype == np.float32
        assert error(logits, [segmenter.logits(each) for each in images]) < 1e-3
    metadata = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
    assert (metadata["classes"], metadata["input_scale"]) == (list(segmenter.classes), [0, 255])
    assert metadata["input_size"] == session.get_inputs()[0].shape[1:3] == list(image.shape[:2])
    assert metadata["palette"][0] == [128, 64, 128]


@pytest.mark.slow
@pytest.mark.parametrize("form", [pytest.param("onnx", marks=needs("jax2onnx")), "stablehlo"])
def test_a_model_of_deep_images_takes_their_stored_values(form, t2s):
    t2s(
        "export",
        "--checkpoint",
        STORED_RUN,
        "--config.val.scale=(1000,3550)",
        "--format",
        form,
        "--output",
        "model",
    )
    deep = IMAGE[None] * np.float32(10) + 1000
    if form == "onnx":
        (logits,) = onnx_session("model").run(["logits"], {"image": deep})
    else:
        logits = jax.export.deserialize(Path("model").read_bytes()).call(deep)
        assert json.loads(Path("model.json").read_text())["input_scale"] == [1000, 3550]
    assert error(logits[0], load(STORED_RUN).logits(IMAGE)) < 1e-3


@pytest.mark.slow
@needs("jax2onnx", "onnxruntime")
def test_the_manuals_lines_give_predicts_masks_at_any_size(t2s):
    changes = MODELS["patch"] | {"precision": "float32", "val.size": (42, 56)}
    model = ("--checkpoint", random_weights(changes), "--config", "demo", *flags(changes))
    t2s("export", *model, "--format", "onnx", "--any-size", "--output", "model.onnx")
    constants = pytest.importorskip("onnx").load("model.onnx").graph.initializer
    assert 0.9 < sum(len(each.raw_data) for each in constants) / Path(model[1]).stat().st_size < 1.5
    program = examples("models.md")[-1] + "import sys; assert 'jax' not in sys.modules; np.save('mask', mask)"
    for size in ((90, 120), (50, 171), (130, 41)):
        Image.fromarray(resize_image(IMAGE, size)).save("photo.jpg")
        assert not subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stderr
        t2s("predict", *model, "--output", "out", "photo.jpg")
        assert (np.load("mask.npy") == Image.open("out/photo.png")).mean() > 0.99


def test_stablehlo(t2s):
    t2s("export", "--checkpoint", STORED_RUN, "--format", "stablehlo", "--output", "model", "--batch", 2)
    exported = jax.export.deserialize(Path("model").read_bytes())
    assert exported.platforms == ("cpu", "cuda", "tpu")
    assert error(exported.call(np.stack([IMAGE * 0, IMAGE]))[1], load(STORED_RUN).logits(IMAGE)) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("average", ["logits", "probabilities"])
def test_a_model_that_mirrors_does_so_everywhere(average, t2s):
    plain = {"inference.average": average}
    mirroring = plain | {"inference.mirror": True}
    expected = load(STORED_RUN, changes=plain).logits(IMAGE, flip=True)
    assert error(load(STORED_RUN, changes=plain).logits(IMAGE), expected) > 1e-2
    np.testing.assert_array_equal(load(STORED_RUN, changes=mirroring).logits(IMAGE), expected)
    t2s("export", "--checkpoint", STORED_RUN, *flags(mirroring), "--format", "stablehlo", "--output", "model")
    assert error(jax.export.deserialize(Path("model").read_bytes()).call(IMAGE[None])[0], expected) < 1e-4


def test_safetensors_have_the_references_names(t2s):
    tensors = {name: value for name, value in state_dict("hrda_mit_b0").items() if "tracked" not in name}
    model = ("--config", "gta2cs_hrda", "--config.model.encoder=mit_b0")
    checkpoint = save_training_checkpoint(tensors, "latest.pth")
    t2s("export", *model, "--checkpoint", checkpoint, "--format", "safetensors", "--output", "out")
    np.testing.assert_equal(read_tensors(Path("out")), tensors)


@pytest.mark.slow
@needs("jax2onnx")
@pytest.mark.parametrize("name", ["patch", "resnet"])
def test_a_graph_of_one_batch_runs_in_opencv(name, t2s):
    changes = MODELS[name] | {"inference.smallest_piece": 9}
    model = ("--checkpoint", random_weights(changes), "--config", "demo", *flags(changes))
    assert "leaves out this model's clean-up" in t2s(
        "export", *model, "--format", "onnx", "--batch", 1, "--output", "a.onnx"
    )
    graph = pytest.importorskip("onnx").load("a.onnx")
    assert not {node.op_type for node in graph.graph.node} & {"Scan", "Loop", "If"}
    assert "left_out" in {each.key for each in graph.metadata_props}
    network = cv2.dnn.readNetFromONNX("a.onnx")
    network.setInput(IMAGE[None])
    assert error(network.forward()[0], load(model[1], "demo", changes).logits(IMAGE)) < 1e-3
