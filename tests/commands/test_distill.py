"""`distill`, from a workdir that `label` has corrected to an export."""

import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import cv2
import jax
import numpy as np
import pytest
from PIL import Image

import t2s_jax
from t2s_jax.config.loading import with_changes
from t2s_jax.constants import IGNORE
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.demo import draw_scene
from t2s_jax.distilling.examples import Unlabelled, write_examples, write_source
from t2s_jax.formats.images.video import video_writer
from t2s_jax.formats.sizes import resize_image
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.models.layers import INFER, TRAIN
from t2s_jax.models.network import build_model
from t2s_jax.models.small import SmallEncoder
from t2s_jax.workdir.load import open_trained
from tests.data.files import cropper_of, write_adapts_folders
from tests.support import STORED_ADAPTATION, STORED_ANSWERS, error, flags, needs

pytestmark = pytest.mark.slow
TINY = flags({"model.encoder": "small_tiny", "steps": 200, "batch_size": 4, "optimizer.learning_rate": 3e-3})
IMAGE = draw_scene("dusk", 0, dusk=True)[0]


@needs("jax2onnx")
def test_the_small_model_is_an_ordinary_one_with_a_plain_graph(t2s):
    import onnx
    import onnxruntime

    write_adapts_folders(Path("scenes"))
    shutil.copytree(STORED_ADAPTATION, "run")
    shutil.copytree(STORED_ANSWERS, ".", dirs_exist_ok=True)
    Path("more").mkdir()
    with video_writer(Path("more/clip.mp4"), 10) as append:
        for number in range(3):
            append(draw_scene("dusk", 20 + number, dusk=True)[0])
    printed = t2s("distill", "run", "--images", "more", *TINY)
    assert (
        "labels 13 images" in printed and "agreement is poor" in printed and "By the test points" in printed
    )
    teacher, small = t2s_jax.load("run"), t2s_jax.load("run-small")
    assert (small.classes, small.size) == (teacher.classes, teacher.size) and (
        small.palette == teacher.palette
    ).all()
    found = json.loads(Path("run-small/distillation.json").read_text())
    assert 15 < found["agreement"] < 80 and found["seconds_per_image"] > 0 < found["parameters"]
    stroke = next(x for _, x in t2s_jax.label("run").standing().teaching if x.kind == "stroke")
    taught = np.asarray(Image.open(f"run-small/taught/train/labels/0000{stroke.image[0]}.png"))
    x, y = (np.array(stroke.points[0]) * len(taught) / len(IMAGE)).astype(int)
    assert small.classes[taught[y, x]] == stroke.name
    assert "has finished" in t2s("distill", "run", "--images", "more", *TINY)

    t2s("export", "--checkpoint", "run-small", "--format", "onnx", "--any-size", "--output", "model.onnx")
    assert not {"Loop", "Scan", "If"} & {node.op_type for node in onnx.load("model.onnx").graph.node}
    for image in (IMAGE, resize_image(IMAGE, (75, 101))):
        expected = small.logits(image, zoom=min(np.divide(small.size, image.shape[:2])))
        assert (
            error(
                onnxruntime.InferenceSession("model.onnx").run(None, {"image": image[None]})[0][0], expected
            )
            < 0.02
        )
        network = cv2.dnn.readNetFromONNX("model.onnx")
        network.setInput(image[None])
        assert error(network.forward()[0], expected) < 0.02


def test_every_example_is_taught_at_the_scale_at_which_it_is_segmented(t2s):
    write_adapts_folders(Path("scenes"))
    shutil.copytree(STORED_ADAPTATION, "run")
    changes = {"model.encoder": "small_tiny", "steps": 1, "model.input_scale": 0.5, "crop_size": 128}
    changes |= {"labelled.root": "scenes/val", "augment.scale_jitter": 0, "augment.turns": False}
    t2s("distill", "run", *flags(changes | {"rare_classes.enabled": False}))
    shutil.rmtree("run-small/taught/source")
    with_small_views = with_changes(open_trained("run").config, {"head_start.zooms": (0.5,)})
    assert write_source(
        Path("run-small/taught"), with_small_views, open_dataset(with_small_views, "target"), 8
    )
    config = open_trained("run-small").config
    cropper = cropper_of(config)
    crops = [replace(cropper, labelled_share=n % 2).example(n) for n in range(80)]
    assert len(cropper.labelled) == 4 and len(cropper.parts) == 2
    heights = {int(each["source_inside"][:, 0].sum()) for each in crops}
    taught = {Image.open(path).height for path in Path("run-small/taught").glob("*/images/*")}
    assert len(taught) > 1 and heights == {round(0.5 * height) for height in taught}

    encoder = build_model(config).encoder
    for mode, side in ((TRAIN, 32), (INFER, 16)):
        start = partial(encoder.init_with_output, jax.random.key(0), mode=mode)
        assert jax.eval_shape(start, np.zeros((1, 64, 64, 3), "f4"))[0][0].shape[1] == side


@pytest.mark.parametrize(("classes", "doubted"), [(2, 0.2), (5, 0)])
def test_doubtful_pixels_are_not_taught_but_answers_and_held_out_masks_are_whole(tmp_path, classes, doubted):
    logits = np.zeros((40, 200, classes), "f4")
    logits[..., 0] = np.linspace(-2, 2, 200)
    logits[..., 2:] = -20
    teacher = Segmenter(t2s_jax.load_config("demo", {"val.size": (40, 200)}))
    teacher.classes = tuple("abcde"[:classes])
    teacher.strips = lambda *_: [logits.copy()]
    stroke = SimpleNamespace(points=((99, 20),), radius=1)
    images = [Unlabelled(np.zeros((40, 200, 3), "u1"), 1, [(0, stroke)])] * 2
    write_examples(tmp_path / "taught", teacher, 2, iter(images), "origin")
    held_out, taught = (
        np.asarray(Image.open(next(tmp_path.glob(f"taught/{split}/labels/*")))) for split in ("val", "train")
    )
    assert (held_out != IGNORE).all() and taught[20, 99] == 0
    assert (taught[0] == IGNORE).mean() == pytest.approx(doubted, abs=0.01)
    assert (taught[:, :75] == 1).all() and (taught[:, 125:] == 0).all()


def test_the_small_models_maps_lie_over_each_other():
    encoder = SmallEncoder(width=4, input_scale=0.4)
    maps, _ = jax.eval_shape(
        lambda x: encoder.init_with_output(jax.random.key(0), x, INFER), np.zeros((1, 336, 448, 3), "f4")
    )
    assert [each.shape[1:3] for each in maps] == [(64, 88), (32, 44), (16, 22), (8, 11)]


def test_another_models_workdir_is_not_taught_in(t2s):
    for name in ("a", "b"):
        shutil.copytree(STORED_ADAPTATION, name)
    assert "holds another model" in t2s("distill", "a", "--workdir", "b", status=2)
