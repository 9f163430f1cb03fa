import shutil
from pathlib import Path

import pytest

from tests.data.files import write_adapts_folders
from tests.support import STORED_ADAPTATION


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr("t2s_jax.labelling.pool._POINTS", 2000)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A released workdir of `adapt`, beside its data."""
    monkeypatch.chdir(tmp_path)
    write_adapts_folders(Path("scenes"))
    return Path(shutil.copytree(STORED_ADAPTATION, "run"))
