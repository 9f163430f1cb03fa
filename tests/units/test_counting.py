"""Scoring on the device gives the masks that `predict` writes."""

from functools import cache

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from t2s_jax.config import load_config
from t2s_jax.evaluation.metrics import confusion_matrix
from t2s_jax.inference import counting
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.inference.tiles import joined, resized_strips
from t2s_jax.models.network import build_model, variable_shapes
from tests.support import MICRO

SIDES = st.tuples(st.integers(20, 150), st.integers(20, 150))
MODELS = {
    "plain": {},
    "sliding and mirrored": {"inference.slide": True, "inference.mirror": True},
    "mirrored, by probability": {"inference.mirror": True, "inference.average": "probabilities"},
}


@cache
def segmenter_of(name):
    config, rng = load_config(MICRO, MODELS[name] | {"val.size": (48, 64)}), np.random.RandomState(0)
    shapes = variable_shapes(build_model(config))
    variables = jax.tree.map(lambda x: rng.normal(0, 0.2, x.shape).astype("f4"), shapes)
    return Segmenter(
        config, variables | {"batch_stats": jax.tree.map(np.ones_like, variables["batch_stats"])}
    )


@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=4)
@given(SIDES, SIDES)
def test_it_agrees_with_the_hosts_logits(name, image_size, label_size):
    segmenter, rng = segmenter_of(name), np.random.RandomState(0)
    image = rng.randint(0, 256, (*image_size, 3)).astype(np.uint8)
    label = rng.choice([*range(7), 255], label_size).astype(np.uint8)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(counting, "_LARGEST_TILE", 32)
        prediction, confusion = segmenter.count(image, label, segmenter.zoom_for(image))
    scores = segmenter.logits(segmenter.plan.fitted(image), zoom=1)
    logits = joined(resized_strips(np.exp(scores) if segmenter.plan.by_probability else scores, label_size))
    chosen = np.take_along_axis(logits, prediction[..., None], -1)[..., 0]
    assert (logits.max(-1) - chosen).max() < 1e-4 and len(np.unique(prediction)) > 2
    np.testing.assert_array_equal(confusion, confusion_matrix(label, prediction, 7))
