"""The package works as installed, with no checkout beside it."""

import os
import subprocess
import sys

import pytest

from tests.support import PROJECT, STORED_RUN, needs


@pytest.mark.slow
@needs("hatchling", "pip")
def test_an_installed_wheel(tmp_path):
    site = tmp_path / "site"
    install = ["install", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile", "--target", site]
    subprocess.run([sys.executable, "-m", "pip", *install, PROJECT], check=True)
    program = """
import sys, t2s_jax
from t2s_jax.config.loading import SHIPPED
from t2s_jax.diagnostics.doctor import Examination
from t2s_jax.report.page import render_page
assert SHIPPED.is_relative_to(sys.argv[1]) and Examination().stored
assert (SHIPPED.parent / "labelling/serving/static/page.js").is_file()
assert (SHIPPED.parent / "studies/compare.html").is_file()
assert "<h2>Classes" in render_page("run", t2s_jax.load_config("gta2cs_mic"), [], [], {"pictures": {}})
"""
    elsewhere = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    subprocess.run([sys.executable, "-c", program, site], check=True, **elsewhere)
    assert "mIoU" in subprocess.check_output(
        [site / "bin/t2s", "eval", "--checkpoint", STORED_RUN], **elsewhere
    )
