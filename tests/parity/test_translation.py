"""FDA and the two style networks against their authors' code."""

import jax
import numpy as np
import pytest
from ml_collections import ConfigDict

from t2s_jax import fda
from t2s_jax.augment.engines.adain import adain
from t2s_jax.augment.engines.style import draw_embeddings, read_distribution, restyle
from t2s_jax.augment.translation import engine_shapes, load_engines
from tests.engine_files import write_engine_files
from tests.reference.formula import scene
from tests.support import REAL_DATA, error, needs_real_data, reference

TOLERANCE = 1e-4
CONTENT, STYLE = (scene(name, 64, 64)[0][None] / np.float32(255) for name in ("content", "style"))

pytestmark = pytest.mark.usefixtures("true_float32")


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    return load_engines(("adain", "style"), ConfigDict(write_engine_files(tmp_path_factory.mktemp("nets"))))


@pytest.mark.parametrize(("name", "size"), [("fda", (64, 64)), ("fda_wide", (45, 96))])
@pytest.mark.parametrize("compiled", [False, True])
def test_fda(name, size, compiled):
    function = jax.jit(fda, static_argnums=2) if compiled else fda
    result = function(scene("content", *size)[0], scene("style", *size)[0], 0.05)
    assert error(result, reference("translate")[name]) <= TOLERANCE


def test_adain(networks):
    assert (
        error(jax.jit(adain)(networks["adain"], CONTENT, STYLE)[0], reference("translate")["adain"])
        <= TOLERANCE
    )


def test_style_network(networks):
    expected = reference("translate")
    result = jax.jit(restyle)(networks["style"]["network"], CONTENT, expected["embedding"][None])
    assert error(result[0], expected["style"]) <= TOLERANCE


def test_declared_shapes_are_those_of_the_files(networks):
    assert jax.tree.map(np.shape, networks) == jax.tree.map(np.shape, engine_shapes(("adain", "style")))


@needs_real_data
def test_the_authors_embeddings_file():
    distribution = read_distribution(REAL_DATA / "weights" / "checkpoint_embeddings.pth")
    covariance = distribution["painting_root"] @ distribution["painting_root"].T
    sums = distribution["painting_mean"].sum(), covariance.sum(), distribution["photograph_mean"].sum()
    assert sums == pytest.approx((2.2351, 2.05421, 1.44809), rel=1e-4)
    drawn = np.asarray(draw_embeddings(jax.random.key(0), distribution, 50_000))
    assert error(drawn.mean(0), (distribution["painting_mean"] + distribution["photograph_mean"]) / 2) < 0.01
    assert error(np.cov(drawn.T), covariance / 4) < 0.03
