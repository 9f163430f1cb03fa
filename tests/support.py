"""What several test modules share."""

import json
import os
import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy

from tests.reference import formula

TESTS = Path(__file__).parent
PROJECT = TESTS.parent
REFERENCE, CASES = TESTS / "reference", TESTS / "cases"
STORED_RUN, STORED_ADAPTATION = TESTS / "stored/workdir-format-1", TESTS / "stored/adapt-format-1"
STORED_ANSWERS = TESTS / "stored/answers-format-1"
"""What `label` added to STORED_ADAPTATION, and the images that the answers are about."""
REAL_DATA = Path(os.environ.get("T2S_TEST_DATA", PROJECT.parent / "shared" / "data"))
needs_real_data = pytest.mark.skipif(
    not REAL_DATA.is_dir(), reason="real images are licensed to others; T2S_TEST_DATA names their folder"
)

MICRO = TESTS / "micro_config.py"


def flags(changes):
    return [f"--config.{key}={value}" for key, value in changes.items()]


def error(actual, expected):
    """The reference's measure: the largest difference over the largest value."""
    actual, expected = np.asarray(actual, float), np.asarray(expected, float)
    assert actual.shape == expected.shape
    return np.abs(actual - expected).max() / np.abs(expected).max()


def reference(name):
    return np.load(REFERENCE / f"{name}.npz")


def state_dict(model, salt=""):
    shapes = json.loads((REFERENCE / "tensors" / f"{model}.json").read_text())
    return {name: formula.tensor(name, tuple(shape), salt) for name, shape in shapes.items()}


def needs(*modules):
    """For a test of what a usual GPU host lacks."""
    missing = [module for module in modules if find_spec(module) is None]
    return pytest.mark.skipif(bool(missing), reason=f"it needs {', '.join(missing)}")


def pytorch():
    if os.environ.get("T2S_TEST_NEEDS_PYTORCH"):
        return import_module("torch")
    return pytest.importorskip("torch", reason="it needs PyTorch's CPU build; see docs/development.md")


def save_weights(tensors, path):
    safetensors.numpy.save_file(tensors, path)
    return path


def save_with_pytorch(content, path, **options):
    torch = pytorch()

    def as_tensors(x):
        if isinstance(x, dict):
            return {key: as_tensors(value) for key, value in x.items()}
        return torch.from_numpy(x) if isinstance(x, np.ndarray) else x

    torch.save(as_tensors(content), path, **options)
    return path


def save_training_checkpoint(student, path, teacher=None):
    """As the reference's training writes one."""
    networks = {"model": student, "ema_model": teacher or student, "imnet_model": student}
    tensors = {f"{prefix}.{k}": v for prefix, each in networks.items() for k, v in each.items()}
    return save_with_pytorch({"meta": {"iter": 1}, "state_dict": tensors, "optimizer": {}}, path)


def read_lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def examples(page):
    return re.findall(r"(?s)```python\n(.*?)```", (PROJECT / "docs" / page).read_text())
