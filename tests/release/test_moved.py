"""Old names lead to the new ones, and say so."""

import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest

import t2s_jax
from t2s_jax import moved
from tests.support import STORED_RUN


def test_a_moved_module_is_the_same_module_and_warns_its_importer(monkeypatch):
    monkeypatch.delitem(sys.modules, "t2s_jax.models.segmentor", raising=False)
    with pytest.warns(DeprecationWarning, match=r"segmentor is now t2s_jax\.models\.network") as warned:
        import t2s_jax.models.segmentor as old
    assert old is import_module("t2s_jax.models.network") and warned[0].filename == __file__


def test_a_moved_name_warns_its_user():
    with pytest.warns(DeprecationWarning, match=r"is now t2s_jax\.method\.draws\.RandomKeys") as warned:
        from t2s_jax.method.draws import Keys, RandomKeys
    assert Keys is RandomKeys and warned[0].filename == __file__
    assert not hasattr(import_module("t2s_jax.progress"), "serial_map")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_star_and_an_attribute_reach_what_has_moved():
    namespace = {}
    exec("from t2s_jax.training.step import *", namespace)
    assert {"train_step", "jit_step"} <= namespace.keys()
    assert import_module("t2s_jax.ops").__getattr__("sizes") is import_module("t2s_jax.formats.sizes")


def test_a_renamed_method_warns():
    segmenter = t2s_jax.load(STORED_RUN)
    with pytest.warns(DeprecationWarning, match=r"Segmenter\.bands is now t2s_jax\..*Segmenter\.strips"):
        assert next(segmenter.bands(np.zeros((8, 9, 3), "u1"))).shape == (8, 9, 7)


def test_rows_point_straight_at_todays_modules():
    homes = {home.partition(":")[0] for names in moved.NAMES.values() for home in names.values()}
    assert not moved.MODULES.keys() & {*moved.MODULES.values(), *homes}


@pytest.mark.slow
def test_a_moved_module_runs_as_a_program():
    program = """
import runpy
from t2s_jax import moved
moved.MODULES["config.old"] = "config.reference"
runpy.run_module("t2s_jax.config.old", run_name="__main__", alter_sys=True)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).startswith("# Config keys")
