"""`bench`."""

import json
from pathlib import Path

import jax
import pytest

from t2s_jax.config import load_config
from t2s_jax.config.terms import batch_contents
from t2s_jax.diagnostics import bench, stand_ins
from t2s_jax.ops import hardware
from tests.support import MICRO, flags

SOURCE_ONLY = {"pull.weight": 0, "self_training.weight": 0}


@pytest.mark.slow
def test_it_times_a_config_and_its_variants(t2s, monkeypatch):
    compile_for = bench.compile_for

    def without_room_to_unroll(method, devices):
        if method.config.speed.unroll > 1:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: no room")
        return compile_for(method, devices)

    monkeypatch.setattr(bench, "compile_for", without_room_to_unroll)
    monkeypatch.setattr(bench, "_MOST_RUNS", 3)
    printed = t2s("bench", "--config", MICRO, "--variants", "--output", "out.json", *flags(SOURCE_ONLY))
    result = json.loads(Path("out.json").read_text())
    variants = result.pop("variants")
    assert "no room" in variants.pop("speed.unroll=8")["error"] and "no room" in printed
    assert {"precision=bfloat16", "remat=true"} <= variants.keys()
    for each in (result, *variants.values()):
        assert each["device"] == jax.devices()[0].device_kind and each["peak_bytes"] > 0
        assert each["seconds_per_step"] >= each["input_seconds_per_step"] > 0 < each["compile_seconds"]
        scored_images = (3600 * each["hours"] - 1000 * each["seconds_per_step"]) / each["inference_seconds"]
        assert scored_images == pytest.approx(200)  # four evaluations of 50
        assert each["first_loss"] == pytest.approx(result["first_loss"], rel=0.02)
    assert "1,000 steps will take" in printed and [path.name for path in Path().glob("[!.]*")] == ["out.json"]


def test_a_gpu_has_more_variants(tmp_path):
    with hardware.assuming(hardware.cuda(9.0)):
        variants = bench.Bench(load_config("demo"), tmp_path).variants(
            {"passes": "together", "precision": "bfloat16"}
        )
        changes = [change for each in variants for change in each.items()]
    assert {("speed.passes", "in_turn"), ("speed.cuda_graphs", "default"), ("speed.depthwise", "conv")} < {
        *changes
    }
    assert ("fused_attention", False) in changes and ("speed.depthwise", "reduction") in changes


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("gta2cs_mitb5", {}),
        ("gta2cs_dg", {}),
        ("streets", {"translation.engines": "folder", "translation.folder": "gone"}),
    ],
)
def test_stand_ins_need_no_data(name, changes, tmp_path):
    config = load_config(name, changes)
    cropper = stand_ins.random_cropper(config, tmp_path)
    shapes = {key: (x.shape, x.dtype) for key, x in cropper.example(0).items()}
    assert shapes == batch_contents(config).fields()
    assert cropper.source.stored(0).image.shape[:2] == ((180, 320) if name == "streets" else (1052, 1914))
