"""Each name of the Python API is listed, and has a whole docstring whose example runs."""

import doctest
import inspect
import re
import shutil
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import t2s_jax
from t2s_jax.adapting import rules
from tests.data.files import write_scenes
from tests.support import PROJECT, STORED_RUN

TABLES = (
    "ENCODERS",
    "ENGINES",
    "LOSSES",
    "PSEUDO_LABELS",
    "MIXES",
    "DECODERS",
)  # the class of their entries tells of them
DOCUMENTED = [name for name in t2s_jax.__all__ if name not in TABLES]
TRAINING = ("adapt", "train", "label", "Labeller", "distill", "Trainer")


def test_the_page_lists_every_name():
    rows = re.findall(r"(?m)^\| (`.*?) \|", (PROJECT / "docs/api.md").read_text())
    assert sorted(name for row in rows for name in re.findall(r"`(\w+)", row)) == sorted(t2s_jax.__all__)


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if name != "UserError"])
def test_every_argument_is_described(name):
    entry = getattr(t2s_jax, name)
    arguments = set(inspect.signature(entry).parameters) - (
        {"parent", "name"} if name == "Encoder" else set()
    )
    assert arguments <= set(re.findall(r"(?m)^ +(\w+): ", entry.__doc__))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in TRAINING else []) for name in DOCUMENTED]
)
@mock.patch.dict(t2s_jax.ENCODERS)
@mock.patch.dict(t2s_jax.ENGINES)
@mock.patch.dict(t2s_jax.LOSSES)
@mock.patch.dict(t2s_jax.PSEUDO_LABELS)
@mock.patch.dict(t2s_jax.MIXES)
@mock.patch.dict(t2s_jax.DECODERS)
def test_its_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED_RUN, "runs/demo")
    if name in ("adapt", "label", "Labeller"):
        write_scenes(Path("labelled"), "day", 3)
        write_scenes(Path("new_site"), "dusk", 2)
        for accelerated in (False, True):
            monkeypatch.setitem(
                rules.BUDGETS, ("quick", accelerated), rules.Budget("dinov2_tiny", 1, 2000, 10)
            )
    names = {"t2s_jax": t2s_jax, "jax": jax, "jnp": jax.numpy, "np": np}
    example = doctest.DocTestParser().get_doctest(getattr(t2s_jax, name).__doc__, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
