import shutil
from pathlib import Path

import pytest

import t2s_jax
from tests.data.files import write_adapts_folders
from tests.labelling.browsing import MARKUP
from tests.support import STORED_ADAPTATION

QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(autouse=True)
def few_points(monkeypatch):
    monkeypatch.setattr("t2s_jax.labelling.pool._POINTS", 2000)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A released workdir of `adapt`, beside its data."""
    monkeypatch.chdir(tmp_path)
    write_adapts_folders(Path("scenes"))
    return Path(shutil.copytree(STORED_ADAPTATION, "run"))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("it needs chromium on the PATH")
    playwright.expect.set_options(timeout=90_000)
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 1366, "height": 625}) as context:
        faults = []
        context.on("weberror", lambda error: faults.append(error.error))
        context.set_default_timeout(90_000)
        yield context.new_page()
        assert not faults


@pytest.fixture
def address(run):
    from t2s_jax.labelling.serving.server import serving

    Path("scenes/target/images/0.png").rename(f"scenes/target/images/{MARKUP}.png")
    with serving(t2s_jax.label(run), port=0) as address:
        yield address
