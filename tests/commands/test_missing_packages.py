"""A package that one feature needs is not needed by the others, and is named where it is."""

import subprocess
import sys

import numpy as np
import pytest
import tifffile

from t2s_jax.datasets.label_spaces import CLASSES
from tests.data.files import on_folder
from tests.support import CASES, MICRO, STORED_RUN, TESTS, flags, needs, read_lines

OPTIONAL = (
    "tensorflow", "tensorflow_datasets", "array_record", "tensorboardX", "pycocotools", "imagecodecs",
    "tifffile", "yaml", "safetensors", "huggingface_hub", "sklearn", "jax2onnx", "gcsfs",
)  # fmt: skip
TRAIN = ("--config", MICRO, "--config.steps=2")


def without(packages, *words, status=0):
    program = f"""
import pkgutil, sys
import flax.linen, ml_collections, orbax.checkpoint  # these have needs of their own
sys.modules.update(dict.fromkeys({packages!r}))
import t2s_jax.commands as commands
for each in pkgutil.iter_modules(commands.__path__):
    __import__("t2s_jax.commands." + each.name)
sys.exit(commands.cli.main(sys.argv[1:]))
"""
    done = subprocess.run([sys.executable, "-c", program, *map(str, words)], capture_output=True, text=True)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done.stderr


@pytest.mark.slow
def test_the_papers_data_trains_with_none_of_them(tmp_path):
    data = on_folder(CASES / "cityscapes-as-downloaded", name="cityscapes") | {"target.margins": (0, 0, 0, 0)}
    changes = data | {"classes": ",".join(CLASSES), "pull.weight": 0}
    printed = without(OPTIONAL, *TRAIN, *flags(changes), "--workdir", tmp_path)
    assert printed.count("threads take tf.data's place") == printed.count("no TensorBoard events") == 1
    assert read_lines(tmp_path / "evals.jsonl")[0]["step"] == 2 and (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    ("package", "named", "words"),
    [
        ("pycocotools", "pycocotools", ("check", TESTS / "own_data/coco-polygons")),
        ("pycocotools", "pycocotools", ("adapt", TESTS / "exports/cvat-xml")),
        ("yaml", "pyyaml", ("adapt", TESTS / "own_data/yolo")),
        ("tensorflow_datasets", "tensorflow-datasets", ("prepare", "--config", "demo", "--output", "out")),
        ("sklearn", "scikit-learn", ("analyze", "--checkpoint", STORED_RUN, "--output", "out")),
        ("matplotlib", "matplotlib", TRAIN),
        ("huggingface_hub", "huggingface-hub", (*TRAIN, "--config.model.pretrained=some/model")),
        ("safetensors", "safetensors", ("export", "--checkpoint=a", "--output=b", "--format=safetensors")),
        ("flatbuffers", "flatbuffers", ("export", "--checkpoint=a", "--output=b", "--format=stablehlo")),
        ("jax2onnx", "jax2onnx", ("export", "--checkpoint=a", "--output=b", "--format=onnx")),
    ],
)
def test_it_is_named_before_any_long_work(package, named, words, t2s, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    printed = t2s(*words, status=2)
    assert f"needs {named}" in printed and "pip install" in printed and "Compiling" not in printed


@pytest.mark.slow
@needs("imagecodecs")
def test_a_targets_codec_is_named_before_compiling(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.arange(4096, dtype="u2").reshape(64, 64), compression="lzw")
    target = flags({"target.name": "folder", "target.root": tmp_path})
    printed = without(("imagecodecs",), *TRAIN, *target, "--workdir", tmp_path / "run", status=2)
    assert "a.tif needs imagecodecs" in printed and "Compiling" not in printed
