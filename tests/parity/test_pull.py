"""The pull loss and the feature measures against a case worked in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from t2s_jax.losses import sampling
from t2s_jax.losses.pull import Pixels, PullSettings, class_weights, loss_of_draw, prototypes
from t2s_jax.studies.feature_statistics import FeatureStatistics
from tests.support import error, reference

TOLERANCE, CLASSES, QUERIES = 1e-5, 5, 4
CASE = dict(reference("pull"))
LABEL = jnp.asarray(CASE["source_label"])
PSEUDO_LABEL, CONFIDENCE = (jnp.asarray(f(CASE["target_prob"], axis=1)) for f in (np.argmax, np.max))

pytestmark = pytest.mark.usefixtures("true_float32")


def test_query_counts():
    pixels = jnp.asarray(np.bincount(LABEL, minlength=256)[:CLASSES])
    np.testing.assert_array_equal(sampling.query_counts(pixels, QUERIES, True), CASE["query_count"])


def test_prototypes():
    assert (
        error(prototypes(Pixels(jnp.asarray(CASE["source_key"]), LABEL), CLASSES), CASE["prototype"])
        <= TOLERANCE
    )


def test_class_weights():
    assert error(class_weights(PSEUDO_LABEL, CONFIDENCE, CLASSES), CASE["class_weight"]) <= TOLERANCE


def test_negative_candidates():
    assert error(sampling.percentile(CONFIDENCE, jnp.ones(64, bool), 50), CASE["gamma"]) <= TOLERANCE
    source, target = sampling.negative_candidates(jnp.arange(CLASSES), LABEL, PSEUDO_LABEL, CONFIDENCE, 50)
    np.testing.assert_array_equal(source, CASE["source_negative_ok"])
    np.testing.assert_array_equal(target, CASE["target_negative_ok"])


@pytest.mark.parametrize("name", ["infonce_mean", "infonce_class_mean", "infonce_sum", "mse_mean"])
@pytest.mark.parametrize("compiled", [False, True])
def test_losses(name, compiled):
    # The product's own groups, filled with the stored draws.
    group_class, _, in_use = map(
        np.array, sampling.draw_queries(jax.random.key(0), LABEL, CLASSES, QUERIES, True)
    )
    query_index = np.zeros(in_use.shape, int)
    query_index[in_use] = CASE["query_index"]
    negatives = np.concatenate([CASE["source_negative_index"], 64 + CASE["target_negative_index"]], axis=1)
    draw = sampling.Pairs(*map(jnp.asarray, (group_class, query_index, in_use, negatives[group_class])))

    objective, reduction = name.split("_", 1)
    keys = np.concatenate([CASE["source_key"], CASE["target_key"]])
    arrays = map(jnp.asarray, (CASE["query"], CASE["prototype"], keys, CASE["class_weight"]))
    function = jax.jit(loss_of_draw, static_argnums=5) if compiled else loss_of_draw
    assert (
        error(function(draw, *arrays, PullSettings(objective, reduction=reduction)), CASE[name]) <= TOLERANCE
    )


def test_ccd_and_pdd_in_pieces():
    statistics = FeatureStatistics(CLASSES, 8)
    for add in (statistics.add, statistics.add_discrimination):
        for piece in (slice(0, 20), slice(20, 64)):
            add(CASE["source_key"][piece], CASE["source_label"][piece])
    np.testing.assert_allclose(statistics.class_centre_distance(), CASE["ccd"], TOLERANCE)
    np.testing.assert_allclose(statistics.pixel_discrimination_distance(), CASE["pdd"], TOLERANCE)
