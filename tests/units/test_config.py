"""Configs hold the paper's values, and mistakes in them are refused."""

import json

import jax
import pytest

from t2s_jax.config import load_config, shipped
from t2s_jax.config.loading import shipped_names
from t2s_jax.config.resolving import flat_settings, resolve
from t2s_jax.config.stored import from_json
from t2s_jax.config.sweeps import load_sweep
from t2s_jax.config.terms import roles_of, terms_of
from t2s_jax.errors import UserError
from t2s_jax.method.method import Method
from t2s_jax.method.optimizer import rate_multipliers
from t2s_jax.method.state import state_shapes
from t2s_jax.training.resuming import differences

SWEEPS = [name for name in shipped_names() if name.startswith("sweeps/")]
CONFIGS = [name for name in shipped_names() if name not in SWEEPS]


@pytest.mark.parametrize("name", CONFIGS)
@pytest.mark.slow
def test_every_config_builds_its_model(name):
    config = load_config(name)
    assert resolve(from_json(json.loads(config.to_json()))) == config
    params = state_shapes(Method.of(config)).student["params"]
    assert ("projector" in params) != name.endswith("_only")
    assert ("attention" in params) == name.endswith(("_hrda", "_mic"))
    assert terms_of(config).masking == name.endswith(("_mic", "_vfm"))


@pytest.mark.parametrize("name", SWEEPS)
@pytest.mark.parametrize("on_demo", [False, True])
def test_a_sweeps_runs_all_differ(name, on_demo):
    runs, _ = load_sweep(name, {}, on_demo)
    distinct = {run.config.to_json() for run in runs}
    twins = name in ("sweeps/engines", "sweeps/vfm")  # two GANs, or two encoders, have one stand-in
    assert len(distinct) == len(runs) - 6 * (on_demo and twins)
    assert not on_demo or all(run.config.source.name == "demo" for run in runs)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gta2cs_mitb5", [(720, 1280), (512, 1024), (15, 120, 0, 0), 512, 1500, 32]),
        ("synthia2cs_mic", [(1520, 2560), (1024, 2048), (30, 240, 30, 30), 1024, 6000, 64]),
        ("cs2acdc_mic", [(1024, 2048), (1080, 1920), (0, 0, 0, 0), 1024, 6000, 64]),
    ],
)
def test_the_papers_sizes(name, expected):
    keys = "source.size target.size target.margins crop_size rare_classes.min_crop_pixels masking.block"
    assert [flat_settings(load_config(name))[key] for key in keys.split()] == expected


def test_cityscapes_settings_do_not_leak_into_own_data():
    config = load_config("custom")
    assert config.target.margins == (0, 0, 0, 0) and not terms_of(config).feature_distance


def test_which_data_a_method_reads():
    assert (
        roles_of(load_config("gta2cs_dg")) == roles_of(load_config("gta2cs_source_only")) == ["source", "val"]
    )
    assert roles_of(load_config("custom", {"val.root": "none"})) == ["source", "target"]


def test_generalisation_takes_the_engines_whose_files_are_given():
    files = ("styles", "adain_vgg", "adain_decoder", "style_network", "style_embeddings")
    assert terms_of(load_config("gta2cs_dg")).engines == ("fda", "weather", "cartoon")
    assert len(terms_of(load_config("gta2cs_dg", {f"translation.{key}": "x" for key in files})).engines) == 5


def test_dinov2s_rates_decay_by_layer():
    config = load_config("gta2cs_dinov2", {"model.encoder": "dinov2_small", "optimizer.layer_decay": 0.5})
    rates = rate_multipliers(config, state_shapes(Method.of(config)).student["params"])
    by_block = [rates["encoder"][f"stage{i}"]["blocks"]["fc1"]["bias"].ravel().tolist() for i in (1, 4)]
    assert by_block == [[2**-11, 2**-10, 2**-9], [0.25, 0.5, 1]]
    assert (rates["encoder"]["positions"], rates["encoder"]["norm"]["scale"]) == (2**-12, 1)
    assert set(jax.tree.leaves(rates["decoder"])) == {10} and not terms_of(config).feature_distance


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("pull.wieght", "0", "Did you mean pull.weight"),
        ("steps", "0", "at least 1"),
        ("steps", "1.5", "whole number"),
        ("pull.temperature", "nan", "a number above 0"),
        ("model.encoder", "mit_b6", "one of"),
        ("remat", "maybe", "true or false"),
        ("classes", "('a', 'a')", "no item twice"),
        ("source.size", "512", "2 items"),
        ("source.label_map", "((1, 19),)", "only 19"),
        ("translation.engines", "adain", "translation.adain_vgg"),
        ("generalisation", "true", "sees no target"),
    ],
)
def test_mistakes_are_refused(key, value, message):
    with pytest.raises(UserError, match=message):
        load_config("gta2cs_mitb5", {key: value})


def test_a_mistyped_key_in_a_file_names_its_line(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(
        "from t2s_jax.config import defaults\ndef get_config():\n    defaults().pull.wieght = 1\n"
    )
    with pytest.raises(UserError, match=r"line 3.*no config key wieght. Did you mean weight") as refusal:
        load_config(path)
    assert "temperature" not in str(refusal.value)


def test_another_data_set_in_a_workdirs_config_brings_its_own_defaults(tmp_path):
    (path := tmp_path / "config.json").write_text(load_config("gta2cs_mitb5").to_json())
    assert load_config(path, {"target.name": "acdc"}) == load_config("gta2cs_mitb5", {"target.name": "acdc"})


def test_a_label_map_may_be_a_dict():
    config = shipped("custom")
    config.source.label_map = {0: 0, 255: 1}
    assert resolve(config).source.label_map == ((0, 0), (255, 1))


def test_weights_may_move_between_resumes_but_not_change():
    first, moved, other = (
        load_config("demo", {"model.pretrained": p}) for p in ("a/x.pth", "b/x.pth", "a/y.pth")
    )
    assert not differences(first, moved) and "model.pretrained" in differences(first, other)[0]
