"""The losses against PyTorch's or against hand-made cases, and at their singular points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from t2s_jax import Pixels, PullSettings, class_weights, pull_loss
from t2s_jax.losses.cross_entropy import cross_entropy
from t2s_jax.losses.feature_distance import feature_distance, thing_cells
from t2s_jax.losses.pseudo_labels import PseudoLabels, confident_share
from tests.support import pytorch


def test_cross_entropy_counts_ignored_pixels_in_the_divisor(true_float32):
    torch, rng = pytorch(), np.random.RandomState(0)
    logits, weight = rng.randn(2, 4, 5, 3), rng.rand(2, 9, 11)
    label = rng.choice([0, 1, 2, 255], weight.shape)
    large = torch.nn.functional.interpolate(
        torch.tensor(logits).permute(0, 3, 1, 2), (9, 11), mode="bilinear"
    )
    each = torch.nn.functional.cross_entropy(large, torch.tensor(label), ignore_index=255, reduction="none")
    assert cross_entropy(jnp.asarray(logits), label, weight) == pytest.approx(
        (each.numpy() * weight).mean(), 1e-5
    )


def test_confident_share_per_image_and_per_batch():
    pseudo = PseudoLabels(jnp.zeros((2, 1, 4), jnp.uint8), jnp.array([[[1, 1, 0.75, 0]], [[1, 0, 0, 0]]]))
    assert confident_share(pseudo, 0.75, per_image=True).ravel().tolist() == [0.75, 0.25]
    assert confident_share(pseudo, 0.75, per_image=False).ravel().tolist() == [0.5]


def test_a_cell_needs_three_quarters_of_one_thing():
    cells = np.array([[6, 6, 6, 0], [6, 6, 7, 7], [0, 0, 0, 0], [7, 7, 7, 255]])
    assert thing_cells(cells.reshape(4, 2, 2), (1, 1), (6, 7), 0.75).ravel().tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("chosen", [False, True])
def test_feature_distance_has_a_zero_gradient_at_zero(chosen):
    x = jnp.ones((1, 2, 2, 3))
    value, gradient = jax.value_and_grad(feature_distance)(x, x + (not chosen), jnp.full((1, 2, 2), chosen))
    assert value == 0 and not gradient.any()


def test_class_weights_are_equal_when_the_teacher_is_sure():
    np.testing.assert_allclose(class_weights(jnp.array([0, 1]), jnp.ones(2), 4), 0.25)


@jax.jit
def gradients(features, label, confidence):
    def loss(query, source, target):
        sides = Pixels(query, label), Pixels(source, label), Pixels(target, label, confidence)
        return pull_loss(jax.random.key(0), *sides, jnp.full(3, 1 / 3), PullSettings(queries=4, negatives=6))

    return jax.value_and_grad(loss, (0, 1, 2))(*features)


@given(
    st.integers(0, 999), st.sampled_from([0, 0.5, 1]), st.sets(st.sampled_from([0, 1, 2, 255]), min_size=1)
)
def test_the_pull_loss_is_finite_and_moves_only_queries(seed, zero_share, ids):
    rng = np.random.RandomState(seed)
    features = rng.rand(3, 30, 5) * (rng.rand(3, 30, 1) >= zero_share)
    value, (query, source, target) = gradients(features, rng.choice(sorted(ids), 30), rng.rand(30))
    assert np.isfinite(query).all() and 0 <= value < np.inf
    assert not source.any() and not target.any()
    assert query.any() or zero_share > 0 or len(ids - {255}) < 2
