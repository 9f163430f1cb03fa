"""Colour changes, blur and the translation engines."""

import colorsys

import cv2
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from t2s_jax import fda
from t2s_jax.augment import translation
from t2s_jax.augment.blur import gaussian_blur
from t2s_jax.augment.colour import distort, scale_saturation, simclr_jitter, turn_hue
from t2s_jax.augment.engines.engine import Engine
from t2s_jax.augment.strong import jitter_and_blur
from t2s_jax.augment.translation import translate
from t2s_jax.config import defaults
from t2s_jax.datasets.batching.batch import Batch
from tests.method.numpy_engines import translated
from tests.reference.formula import scene
from tests.support import error

KEY, SETTINGS = jax.random.key(0), defaults().translation
IMAGES = np.stack([scene(name, 48, 64)[0] for name in "ab"]).astype("f4")


@given(st.tuples(*[st.integers(0, 255)] * 3), st.floats(-0.5, 0.5), st.floats(0, 2))
def test_hue_and_saturation_are_hsvs(rgb, turn, factor):
    hue, saturation, value = colorsys.rgb_to_hsv(*rgb)
    pixel = jnp.array(rgb, jnp.float32)
    turned = colorsys.hsv_to_rgb((hue + turn) % 1, saturation, value)
    np.testing.assert_allclose(turn_hue(pixel, turn), turned, atol=1e-3)
    scaled = colorsys.hsv_to_rgb(hue, min(saturation * factor, 1), value)
    np.testing.assert_allclose(scale_saturation(pixel, factor), scaled, atol=1e-3)


def test_blur_is_opencvs():
    expected = [
        cv2.GaussianBlur(image, (11, 11), sigma) for image, sigma in zip(IMAGES, (0.3, 1.15), strict=True)
    ]
    assert error(gaussian_blur(IMAGES, jnp.array([0.3, 1.15]), 1.15), expected) < 1e-5


@pytest.mark.parametrize(("jitter", "blur"), [(0.8, 0), (0, 0.5)])
def test_a_coin_is_tossed_once_a_batch_and_amounts_once_an_image(jitter, blur):
    twins = np.stack([IMAGES[0, :8, :8]] * 2)
    results = jax.jit(jax.vmap(lambda k: jitter_and_blur(k, twins, 0.2, jitter, blur)))(
        jax.random.split(KEY, 1000)
    )
    changed = np.asarray(results != twins).any((2, 3, 4))
    assert changed.any(1).mean() == pytest.approx(jitter + blur, abs=0.05)
    assert (changed[:, 0] == changed[:, 1]).mean() > 0.95  # the smallest blur changes nothing
    assert np.asarray(results[:, 0] != results[:, 1]).any((1, 2, 3))[changed.any(1)].all()


def test_simclr_jitter_is_grey_one_time_in_five():
    results = jax.jit(simclr_jitter)(KEY, np.tile(IMAGES[:1, :4, :4], (2000, 1, 1, 1)))
    assert (np.ptp(results, axis=-1).max((1, 2)) == 0).mean() == pytest.approx(0.2, abs=0.03)


def test_distortion_of_grey_stays_within_its_ranges():
    results = np.asarray(jax.jit(distort)(KEY, np.full((4000, 1, 1, 3), 100.0)))
    assert (results == 100).mean() == pytest.approx(0.25, abs=0.03)
    assert 68 * 0.5 <= results.min() < 45 and 180 < results.max() <= 132 * 1.5


def test_fda_moves_the_mean_and_leaves_high_frequencies():
    result = np.asarray(fda(IMAGES[0], IMAGES[1], 0.05))
    np.testing.assert_allclose(result.mean((0, 1)), IMAGES[1].mean((0, 1)), 1e-4)
    changed = np.abs(np.fft.fft2(result - IMAGES[0], axes=(0, 1))).max(-1) > 1
    assert changed.sum() == (2 * 2 + 1) * (2 * 3 + 1)


def test_fda_runs_on_the_canvas_before_the_crop():
    corner = np.array([[3, 20], [16, 0]])
    batch = Batch(np.zeros((2, 32, 32, 3)), None, None, canvas=IMAGES, corner=corner, style=IMAGES[::-1])
    whole = np.clip(fda(IMAGES, IMAGES[::-1], 0.01), 0, 255)
    expected = [image[y : y + 32, x : x + 32] for image, (y, x) in zip(whole, corner, strict=True)]
    assert error(translation.translate(KEY, batch, ["fda"], SETTINGS, {}), expected) < 1e-5


@pytest.mark.parametrize("name", ["fda", "jitter", "blur", "weather", "cartoon"])
def test_an_engine_restyles_and_moves_nothing(name):
    images = np.full((8, 48, 64, 3), (30, 50, 40), np.uint8)
    images[:, 10:30, 20:50] = 130, 110, 90
    batch = Batch(images, None, None, canvas=images, corner=np.zeros((8, 2), int))
    results = np.asarray(jax.jit(lambda: translation.translate(KEY, batch, [name], SETTINGS, {}))())
    assert results.min() >= 0 and results.max() <= 255 and np.abs(results - images).mean() > 0.5
    grey, box = results.mean((0, 3)), images[0, ..., 0] > 30
    fits = {
        (y, x): np.corrcoef(grey.ravel(), np.roll(box, (y, x), (0, 1)).ravel())[0, 1]
        for y in (-2, 0, 2)
        for x in (-2, 0, 2)
    }
    assert max(fits, key=fits.get) == (0, 0)


def test_each_image_draws_one_engine(monkeypatch):
    for level in (1, 2, 3):
        monkeypatch.setitem(translation.ENGINES, level, Engine(lambda _, x, level=level: x.images + level))
    results = translation.translate(
        KEY, Batch(np.zeros((3000, 1, 1, 3)), None, None), [1, 2, 3], SETTINGS, {}
    )
    np.testing.assert_allclose(
        np.bincount(np.asarray(results, int).ravel()) / 9000, [0, *[1 / 3] * 3], atol=0.03
    )


@pytest.mark.parametrize("name", ["jitter", "blur", "cartoon"])
def test_an_engine_gives_what_numpy_does(name):
    images = np.tile(IMAGES[:, :24, :32], (6, 1, 1, 1))
    ours = jax.jit(lambda: translation.translate(KEY, Batch(images, None, None), [name], SETTINGS, {}))()
    assert error(ours, translated(name, KEY, images)) < 1e-4


def test_labelled_crops_of_the_targets_kind_are_not_translated():
    images = np.random.RandomState(0).randint(0, 256, (2, 8, 8, 3)).astype("u1")
    batch = Batch(images, None, None, canvas=images, corner=np.zeros((2, 2), int), style=images)
    batch = batch._replace(of_target_kind=np.array([False, True]))
    translated = translate(jax.random.key(0), batch, ["inverse"], defaults().translation, {})
    assert (translated == images).all((1, 2, 3)).tolist() == [False, True]
