"""`adapt` across wide gaps: its translations, its trust, and its store of features."""

import json
import os
import shutil
import signal
from pathlib import Path

import jax
import numpy as np
import pytest
from flax.traverse_util import flatten_dict
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from t2s_jax.adapting import estimate
from t2s_jax.adapting.proposal import propose
from t2s_jax.adapting.rules import settings_of
from t2s_jax.adapting.translations import (
    CANDIDATES,
    _colour_choice,
    _entries,
    _head_choices,
    _zoom_trials,
    kept_of,
    rivals_in,
)
from t2s_jax.adapting.trust import Evidence, trust_of
from t2s_jax.augment.engines.colours import match_histogram, recolour, transport
from t2s_jax.config import defaults, load_config
from t2s_jax.config.loading import with_changes
from t2s_jax.datasets.demo import draw_scene
from t2s_jax.datasets.reading.borders import border_contrast
from t2s_jax.features.cache import chosen_images
from t2s_jax.features.edges import Edges
from t2s_jax.features.mirroring import sided_classes
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.trial import Signs, _Cells, _distance
from t2s_jax.features.viewing import Recipe
from t2s_jax.inference.pictures import background_of, tinted
from t2s_jax.method.method import Method
from t2s_jax.runtime.files import cache_folder
from t2s_jax.training.starting import starting_encoder
from t2s_jax.workdir.load import open_trained
from tests.data.files import save, write_adapts_folders, write_sided
from tests.data.test_layouts import opened
from tests.support import STORED_ADAPTATION, flags

pytestmark = pytest.mark.xdist_group("adapt")
DAY, DUSK = (draw_scene("day", 0, dusk=each)[0].astype("f4") for each in (False, True))
SMALL = {
    "model.encoder": "dinov2_tiny",
    "head_start.steps": 40,
    "model.detail_width": 0,
    "head_start.views": 16,
}


@pytest.fixture
def own_store(tmp_path, monkeypatch):
    monkeypatch.setenv("T2S_CACHE_DIR", str(tmp_path / "cache"))
    return lambda: set((cache_folder() / "features").glob("*.npz"))


def write_discs(root, count, bright):
    """Bright discs on a dark ground, or the other way round."""
    rng, (y, x) = np.random.RandomState(bright), np.mgrid[:84, :84]
    for number in range(count):
        centres = rng.randint(10, 74, (3, 2))
        label = np.any([(y - a) ** 2 + (x - b) ** 2 < 140 for a, b in centres], 0)
        grey = np.where(label == bright, 200, 50) + rng.normal(0, 8, label.shape)
        save(np.dstack([grey] * 3).astype("u1"), root / f"images/{number}.png")
        save(label.astype("u1"), root / f"labels/{number}.png")


@pytest.mark.slow
def test_an_inverted_target_is_found_and_a_stopped_run_encodes_nothing_twice(t2s, own_store, monkeypatch):
    write_discs(Path("source"), 12, bright=True)
    write_discs(Path("target"), 6, bright=False)
    words = (
        "adapt",
        "source",
        "target/images",
        "--effort",
        "quick",
        "--size",
        84,
        "--workdir",
        "run",
        *flags(SMALL),
    )
    encoded, keep = [], FeatureStore._keep
    monkeypatch.setattr(
        FeatureStore, "_keep", lambda self, path, x: encoded.append(path) or keep(self, path, x)
    )
    with monkeypatch.context() as patch:
        patch.setattr("t2s_jax.features.fit.fit_decoder", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
        assert "The same command resumes" in t2s(*words, status=143)
    translations, before = json.loads(Path("run/choices.json").read_text())["translations"], own_store()
    assert (
        translations["inverse"]["share"] == 1
        and translations["inverse"]["distance"] < translations["itself"]["distance"]
    )

    encoded.clear()
    printed = t2s(*words, "--output", "masks")
    assert "the source translated by inverse" in printed and "On held-out source images" in printed
    assert before.isdisjoint(encoded) and len(encoded) < len(before) / 5
    assert (np.asarray(Image.open("masks/0.png")) == Image.open("target/labels/0.png")).mean() > 0.85
    assert load_config("run/config.json").val.size == (84, 84)
    assert "Tried" not in t2s(*words) and not Path("run/earlier").exists()


@pytest.mark.slow
def test_a_released_workdir_resumes_with_its_own_choices(t2s):
    write_adapts_folders(Path("scenes"))
    shutil.copytree(STORED_ADAPTATION, "run")
    stored, chosen = (
        json.loads(Path("run/config.json").read_text()),
        json.loads(Path("run/choices.json").read_text())["chosen"],
    )
    by_rules = {key: x for choice in chosen for key, x in choice["settings"].items()}
    flat = flatten_dict(stored, sep=".")
    overridden = {key: flat[key] for key in by_rules if flat[key] != by_rules[key]}
    printed = t2s(
        "adapt",
        "scenes/source",
        "scenes/target/images",
        "--workdir",
        "run",
        *flags(overridden),
        "--config.precision=float32",
    )
    assert "has finished" in printed and not Path("run/earlier").exists()


@pytest.mark.slow
def test_the_store_is_bounded_and_tells_encoders_apart(own_store, monkeypatch):
    config, variables, *_ = open_trained(STORED_ADAPTATION)
    images = np.random.RandomState(0).randint(0, 255, (12, 28, 28, 3), "u1")
    first = FeatureStore.of(config, variables)(images[0])
    (file,) = own_store()
    other = FeatureStore.of(config, jax.tree.map(lambda x: x * 1.1, variables))(images[0])
    assert len(own_store()) == 2 and (first != other).any()
    file.write_bytes(file.read_bytes()[:-9])
    monkeypatch.setenv("T2S_FEATURES_GB", str(5 * file.stat().st_size / 1e9))
    np.testing.assert_array_equal([*FeatureStore.of(config, variables).each(images)][:1], [first])
    assert 2 <= len(own_store()) <= 5


def test_the_few_images_that_hold_most_of_a_rare_class_are_kept():
    pixels = np.tile([9000, 1], (200, 1))
    pixels[:3, 1] = 500
    for seed in range(10):
        assert {0, 1, 2} <= set(
            chosen_images(pixels, 20, np.random.RandomState(seed).exponential(size=200), by_pixels=True)
        )


def test_minutes_choose_the_budget(tmp_path, monkeypatch):
    monkeypatch.setattr(estimate, "product_rate", lambda config: 1e11)
    data = write_adapts_folders(tmp_path)
    proposal = propose({"source": data / "source", "target": data / "target/images"}, "standard", {})
    configs = {minutes: estimate.within_minutes(proposal, minutes, None).config for minutes in (2, 10, 40)}
    assert 0 == configs[2].steps < configs[10].steps < configs[40].steps
    assert configs[2].head_start.views <= configs[10].head_start.views <= configs[40].head_start.views
    for minutes, config in configs.items():
        assert estimate.expected_seconds(config, proposal.datasets) == pytest.approx(60 * minutes, rel=0.2)


def test_colour_engines_give_the_styles_statistics():
    moved, wanted = np.asarray(transport(DAY, DUSK)).reshape(-1, 3), DUSK.reshape(-1, 3)
    np.testing.assert_allclose(moved.mean(0), wanted.mean(0), atol=0.1)
    np.testing.assert_allclose(np.cov(moved.T), np.cov(wanted.T), rtol=0.05, atol=5)
    np.testing.assert_allclose(transport(DAY, DAY), DAY, atol=0.5)
    ramp = np.random.RandomState(0).uniform(0, 255, (64, 64, 3))  # a flat area's one level cannot be split
    quartiles = (
        np.percentile(x, (25, 50, 75), (0, 1)) for x in (np.asarray(match_histogram(ramp, DUSK)), DUSK)
    )
    np.testing.assert_allclose(*quartiles, atol=1)
    np.testing.assert_array_equal(match_histogram(DAY, DAY), DAY)
    key = jax.random.key(1)
    np.testing.assert_allclose(recolour(key, DAY[::-1])[::-1], recolour(key, DAY), atol=0.05)
    assert np.abs(recolour(key, DAY) - DAY).mean() > 1


DISC = (np.hypot(*np.mgrid[-20:20, -20:20]) < 9).astype("u1")
ELSEWHERE = np.roll(DISC, 20, (0, 1))


@pytest.mark.parametrize(
    ("name", "signs", "kept", "rivals"),
    [
        ("histogram", Signs(0.5, -0.06, ELSEWHERE), ["itself"], []),
        ("histogram", Signs(0.6, 0.08, DISC), ["itself", "histogram"], []),
        ("inverse", Signs(0.6, 0.08, ELSEWHERE), ["itself"], []),
        ("inverse", Signs(0.6, 0.095, ELSEWHERE), ["itself", "inverse"], ["itself", "inverse"]),
        ("inverse", Signs(0.62, 0.2, ELSEWHERE), ["inverse"], []),
    ],
)
def test_those_are_kept_that_do_well_and_agree(name, signs, kept, rivals):
    tried = dict.fromkeys(CANDIDATES, Signs(0.7, 0.01, DISC)) | {"itself": Signs(0.6, 0.1, DISC), name: signs}
    assert kept_of(tried) == kept and rivals_in(_entries(tried, kept)) == rivals


def test_a_source_whose_objects_the_target_lacks_is_far():
    background, crack, stone = np.eye(3, 8, dtype="f4")
    target = _Cells(np.array([background] * 9 + [crack]), np.ones((10, 1), "f4"))
    shares = np.eye(2, dtype="f4")[[0] * 9 + [1]]
    like, unlike = (
        _distance(_Cells(np.array([background] * 9 + [x]), shares), target) for x in (crack, stone)
    )
    assert like == pytest.approx(0, abs=1e-3) and unlike > 0.3


def test_the_edge_sign_falls_with_false_borders_and_with_missed_ones():
    truth = np.kron(np.eye(4, dtype="u1"), np.ones((14, 14), "u1"))
    edges = Edges([np.dstack([200 * truth] * 3)], [truth], cell=14)
    timid, eager = truth * (np.arange(56) < 14), truth.copy()
    eager[42:, :14] = 1
    assert edges.sign([truth]) == pytest.approx(1) and edges.sign([0 * truth]) == 0
    assert 0 < edges.sign([timid]) < 0.7 and 0.7 < edges.sign([eager]) < 0.95


@given(st.integers(0, 99))
def test_borders_on_edges_have_the_contrast(seed):
    rng = np.random.RandomState(seed)
    label = np.tile(np.arange(40) < rng.randint(5, 20), (2, 30, 1))
    image = rng.randint(0, 20, (2, 30, 40, 3)) + 200 * label[..., None]
    across, anywhere = border_contrast(image, label, 2)
    assert across > 5 * anywhere > 5 * border_contrast(image, label[..., ::-1], 2)[0]


@pytest.mark.parametrize(("best", "tried"), [(0.3, {1, 0.6, 0.36}), (1.2, {1, 0.6, 1.6})])
def test_zooms_are_tried_in_the_direction_that_helps(best, tried):
    class Trials:
        def signs(self, recipe):
            return Signs(abs(recipe.zooms[0] - best), 0.1, DISC)

    assert _zoom_trials(Trials(), Recipe(), Trials().signs(Recipe())).keys() == tried


@pytest.mark.parametrize(
    ("classes", "consensus", "labelled", "regularised"),
    [(6, 30, "none", True), (6, 60, "none", False), (3, 30, "none", False), (6, 30, "folder", False)],
)
def test_doubtful_guesses_of_many_classes_are_not_learnt(classes, consensus, labelled, regularised):
    changes = {"classes": tuple("abcdef"[:classes]), "labelled.name": labelled}
    config = with_changes(defaults(), changes | {"head_start.steps": 10, "head_start.target_views": 4})
    head = with_changes(config, settings_of(_head_choices(config, consensus))).head_start
    assert (head.target_views == 0) == (head.weight_decay > config.head_start.weight_decay) == regularised


@given(st.floats(0, 100), st.floats(0, 1), st.floats(0, 100), st.floats(0, 3), st.floats(0, 1))
def test_a_worse_sign_never_raises_the_trust(held_out, distance, consensus, variety, edges):
    def rank(evidence):
        return ("poor", "doubtful", "good").index(trust_of(evidence)["level"])

    evidence = Evidence(held_out, distance, consensus, variety, edges=edges)
    changes = {"held_out": held_out / 2, "distance": distance + 0.1, "consensus": consensus / 2}
    for name, worse in (changes | {"edges": edges / 2, "rivals": ("itself", "inverse")}).items():
        assert rank(evidence._replace(**{name: worse})) <= rank(evidence)
    assert rank(evidence._replace(distance=0.7, edges=0.1)) == rank(evidence._replace(variety=0)) == 0
    assert rank(evidence._replace(edges=-0.1)) == rank(evidence._replace(consensus=5, edges=0.1)) == 0
    assert [rank(Evidence(80, 0.4, 70, each, edges=0.1)) for each in (0.3, 1, 2.5)] == [1, 2, 1]


def test_the_background_is_not_tinted():
    pixels = np.array([1, 8, 1])
    assert [
        background_of(names, pixels) for names in (("crop", "soil", "weed"), ("a", "b", "Background"))
    ] == [1, 2]
    assert background_of("abc", np.ones(3)) is None
    image, mask = DAY.astype("u1"), draw_scene("day", 0, dusk=False)[1]
    assert (
        (tinted(image, mask, np.full((256, 3), (255, 0, 255), np.uint8), 0) == image).all(-1) == (mask == 0)
    ).all()


@pytest.mark.slow
def test_a_class_with_a_side_is_never_mirrored(t2s):
    tiny = {
        "model.encoder": "dinov2_tiny",
        "head_start.steps": 5,
        "model.detail_width": 0,
        "source.size": (56, 56),
    }
    printed = t2s(
        "adapt", write_sided(Path("data"), "twins"), "--effort", "quick", "--workdir", "run", *flags(tiny)
    )
    config = open_trained("run").config
    assert "no mirroring" in printed and (config.augment.flip_probability, config.inference.mirror) == (
        0,
        False,
    )
    assert "a left and a right" in t2s(
        "predict", "--checkpoint", "run", "--output", "out", "--flip", "data", status=2
    )


@pytest.mark.slow
def test_real_features_tell_a_side_without_a_twin(tmp_path):
    config = load_config("demo", {"model.encoder": "dinov2_small", "model.pretrained": "auto"})
    store = FeatureStore.of(config, starting_encoder(Method.of(config)))
    for kind, sided in (("one", [1]), ("coloured", [])):
        assert sided_classes(store, opened(write_sided(tmp_path / kind, kind, 5), classes="auto"), 0) == sided


def test_a_zeroed_file_of_the_store_is_not_served(tmp_path, monkeypatch):
    monkeypatch.setenv("T2S_CACHE_DIR", str(tmp_path))
    config = load_config("demo", {"model.encoder": "dinov2_tiny"})
    store = FeatureStore.of(config, starting_encoder(Method.of(config)))
    features = store(DAY)
    (file,) = (tmp_path / "features").iterdir()
    content = file.read_bytes()
    file.write_bytes(content[:400] + bytes(len(content) - 800) + content[-400:])
    np.testing.assert_array_equal(store(DAY), features)


@pytest.mark.parametrize(
    ("names", "images", "share"),
    [(["itself"], "source", 0), (["itself", "fda", "recolour", "histogram"], "both", 0.75)],
)
def test_fine_tuning_sees_what_the_search_chose(names, images, share):
    settings = _colour_choice(names).settings
    assert (settings.get("source_loss.images"), settings["source_loss.translated_share"]) == (images, share)
