"""The samplers draw what their definitions say."""

from fractions import Fraction
from math import ceil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from t2s_jax.augment.strong import draw_kept_blocks, draw_mix_classes
from t2s_jax.losses import sampling
from t2s_jax.losses.pull import Pixels, PullSettings, draw_pairs
from t2s_jax.models.hrda import draw_corner

KEY, CLASSES, PIXELS = jax.random.key(0), 4, 40
LABELS = st.lists(st.sampled_from([0, 1, 2, 3, 255]), min_size=PIXELS, max_size=PIXELS).map(np.array)
draw = jax.jit(draw_pairs, static_argnums=(4, 5))


def pairs(source, target, confidence, seed=0, **settings):
    sides = Pixels(None, source), Pixels(None, target, confidence)
    return jax.tree.map(
        np.asarray, draw(jax.random.key(seed), source, *sides, CLASSES, PullSettings(**settings))
    )


def assert_frequencies(drawn, probability):
    """Within five standard deviations everywhere, and so exactly 0 where it must be."""
    counts = np.bincount(drawn.ravel(), minlength=len(probability))
    expected = drawn.size * probability
    assert (np.abs(counts - expected) <= 5 * np.sqrt(expected)).all()


@given(st.lists(st.integers(0, 2**21), min_size=19, max_size=19))
def test_query_counts_are_exact(pixels):
    expected = [ceil(Fraction(19 * 128 * each, max(sum(pixels), 1))) for each in pixels]
    assert sampling.query_counts(jnp.array(pixels), 128, True).tolist() == expected


@given(st.integers(0, 99), st.sampled_from([0, 10, 50, 90, 100]), st.integers(1, PIXELS))
def test_percentile_is_numpys(seed, percent, count):
    values = np.random.RandomState(seed).rand(PIXELS).astype("f4").round(1 + seed % 5)
    found = jax.jit(sampling.percentile, static_argnums=2)(values, np.arange(PIXELS) < count, percent)
    assert found == pytest.approx(np.percentile(values[:count], percent), abs=1e-6)


@given(LABELS, LABELS, st.integers(0, 99), st.booleans())
def test_no_negative_has_the_querys_class(source, target, seed, balanced):
    confidence = np.random.RandomState(seed).rand(PIXELS)
    drawn = pairs(source, target, confidence, seed, queries=3, negatives=8, balance_queries=balanced)
    classes = np.broadcast_to(drawn.group_class[:, None], drawn.in_use.shape)
    assert (source[drawn.query_index] == classes)[drawn.in_use].all()
    negatives = np.concatenate([source, target])[drawn.negative_index]
    assert ((negatives != drawn.group_class[:, None]) & (negatives != 255))[drawn.in_use.any(1)].all()


SOURCE = np.repeat([0, 1, 3, 255], [25, 4, 1, 10])
TARGET, CONFIDENCE = np.arange(PIXELS) % 3, np.linspace(0.3, 1, PIXELS)


@pytest.mark.parametrize(
    ("balanced", "counts"), [(True, [3334, 534, 0, 134]), (False, [1000, 1000, 0, 1000])]
)
def test_query_frequencies(balanced, counts):
    drawn = pairs(SOURCE, TARGET, CONFIDENCE, queries=1000, negatives=2, balance_queries=balanced)
    queries = drawn.query_index[drawn.in_use]
    assert np.bincount(SOURCE[queries]).tolist() == counts
    for index in (0, 1):
        assert_frequencies(queries[SOURCE[queries] == index], (index == SOURCE) / (index == SOURCE).sum())


@pytest.mark.parametrize("equalised", [True, False])
@pytest.mark.parametrize("percent", [10, 50])
def test_negative_frequencies(equalised, percent):
    settings = {"negatives": 20_000, "equalise_negatives": equalised, "percentile": percent}
    drawn = pairs(SOURCE, TARGET, CONFIDENCE, queries=1, **settings)
    for index, negatives in zip(drawn.group_class[:5], drawn.negative_index, strict=False):
        source = (index != SOURCE) & (SOURCE != 255)
        target = (index != TARGET) & (np.percentile(CONFIDENCE, percent) > CONFIDENCE)
        weights = np.concatenate([side / side.sum() if equalised else side for side in (source, target)])
        assert_frequencies(negatives, weights / weights.sum())
        assert not equalised or (negatives < PIXELS).sum() == 10_000


def test_an_empty_side_leaves_it_all_to_the_other():
    one_class, sure = np.zeros(PIXELS, int), np.ones(PIXELS)
    assert (pairs(one_class, TARGET, CONFIDENCE, queries=3, negatives=8).negative_index[0] >= PIXELS).all()
    assert (pairs(SOURCE, TARGET, sure, queries=3, negatives=8).negative_index < PIXELS).all()
    assert not pairs(one_class, TARGET, sure, queries=3, negatives=8).in_use.any()


def test_classmix_draws_half_of_the_batchs_ids_rounded_up():
    label = np.zeros((2000, 1, 2), np.uint8)
    label[0], label[1] = (2, 5), (7, 255)
    chosen = np.asarray(draw_mix_classes(KEY, label, 19))
    assert (chosen.sum(1) == 3).all()
    assert_frequencies(np.nonzero(chosen)[1], np.isin(np.arange(256), [0, 2, 5, 7, 255]) / 5)


def test_mic_masks_seven_blocks_in_ten():
    assert_frequencies(np.asarray(draw_kept_blocks(KEY, (40, 512, 512), 32, 0.7), int), np.array([0.7, 0.3]))


def test_hrda_corners_are_multiples_of_8_up_to_504():
    corners = jax.vmap(lambda key: draw_corner(key, 1024, 4))(jax.random.split(KEY, 1000))
    assert np.unique(corners).tolist() == list(range(0, 505, 8))
