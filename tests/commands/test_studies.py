"""`sweep` and `analyze`."""

import json
import shutil
import statistics
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from t2s_jax.commands.sweep import summarise_runs
from t2s_jax.config.sweeps import load_sweep
from t2s_jax.errors import UserError
from t2s_jax.evaluation.analysis import MEASURES
from t2s_jax.evaluation.feature_statistics import FeatureStatistics
from tests.support import MICRO, STORED_RUN, flags

SWEEP = """
from t2s_jax.config.loading import read_config
from t2s_jax.config.presets import SUPERVISED
from t2s_jax.config.sweeps import Variant, sweep

def get_config():
    variants = [Variant("by day | plain", SUPERVISED, 46.1, versus="at dusk")]
    variants += [Variant("at dusk", SUPERVISED | {"source.split": "dusk"})]
    return sweep(read_config(BASE), variants, seeds=(0, 1))
"""


@pytest.mark.slow
def test_a_sweep_in_shards(t2s):
    Path("mine.py").write_text(f"BASE = {str(MICRO)!r}{SWEEP}")
    words = ("sweep", "--config", "mine.py", *flags({"steps": 3}))
    t2s(*words, "--shard", "1/2")
    assert [path.parent.name for path in Path("runs/sweeps/mine").glob("*/*/eval.json")] == ["seed1"] * 2
    assert t2s(*words, "--list").count("to do") == 2
    assert t2s(*words).count("==") == 2
    assert (
        t2s(*words, "--list", "--config.val.split=day_val", "--config.sweep.only=at dusk").count("to do") == 2
    )

    folders = ("by_day_plain", "at_dusk")
    scores = [
        [json.loads(Path(f"runs/sweeps/mine/{f}/seed{i}/eval.json").read_text())["miou"] for i in (0, 1)]
        for f in folders
    ]
    first, second = json.loads(Path("runs/sweeps/mine/results.json").read_text())["variants"].values()
    assert (first["mean"], first["sd"]) == pytest.approx((np.mean(scores[0]), statistics.stdev(scores[0])))
    assert second["difference_from_first"]["mean"] == pytest.approx(np.diff(scores, axis=0).mean())
    row = f"| by day \\| plain | 2 of 2 | {first['mean']:.1f} ± {first['sd']:.1f} |  | 46.1 |"
    assert first["sd"] > 0 and row in Path("runs/sweeps/mine/results.md").read_text()

    table = t2s(*words, "--analyze", "--images", 2)
    assert table.count("==") == 4 and "Compiling" not in table and "less at dusk" in table
    measured = json.loads(Path("runs/sweeps/mine/results.json").read_text())["variants"]["at dusk"]
    pair = [f"runs/sweeps/mine/{folder}/seed1" for folder in folders]
    t2s("analyze", "--checkpoint", *pair, "--output", "out", "--images", 2)
    alone = json.loads(Path("out/analysis.json").read_text())["at_dusk/seed1"]
    for key in MEASURES:
        assert measured["runs"]["1"][key] == alone[key] != measured["runs"]["0"][key]
        assert f"{measured[key]['mean']:.3f} ± {measured[key]['sd']:.3f}" in table
    assert t2s(*words, "--analyze", "--images", 2).count("==") == 0
    assert t2s(*words, "--analyze", "--images", 1, "--shard", "0/4").count("==") == 1


def store_scores(workdir, run, miou):
    folder = workdir / run.folder
    folder.mkdir(parents=True)
    (folder / "config.json").write_text(run.config.to_json())
    (folder / "evals.jsonl").write_text(json.dumps({"step": run.config.steps, "miou": miou}))


def test_differences_pair_only_the_seeds_that_both_have(tmp_path):
    scores = {"source-only": (10, 20, 30), "self-training": (15, None, 31), "T2S-DA": (16, 90, 34)}
    runs, metric = load_sweep("sweeps/streets_dusk", {})
    for run in runs:
        if miou := scores.get(run.variant.name, (None,))[run.config.seed]:
            store_scores(tmp_path, run, miou)
    results = summarise_runs(runs, metric, tmp_path)
    assert results["T2S-DA"]["versus"] == {"variant": "self-training", "mean": 2, "sd": 2**0.5}
    assert results["T2S-DA"]["difference_from_first"]["mean"] == pytest.approx(80 / 3)
    assert results["source-only"]["difference_from_first"]["mean"] is results["target-only"]["mean"] is None


def test_a_variant_cannot_be_paired_with_one_that_is_not_there(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(f"BASE = {str(MICRO)!r}{SWEEP}".replace('versus="at dusk"', 'versus="at dusc"'))
    with pytest.raises(UserError, match=r"no variant at dusc.*at dusk"):
        load_sweep(path, {})


@pytest.mark.slow
def test_analyze(t2s):
    shutil.copytree(STORED_RUN, "$copy$")
    same_domain = ("--config.source.split=dusk_val", "--images", 2)
    t2s("analyze", "--checkpoint", STORED_RUN, "$copy$", "--output", "out", *same_domain)
    first, second = json.loads(Path("out/analysis.json").read_text()).values()
    assert first | {"checkpoint": ""} == second | {"checkpoint": ""}
    assert first["mean_similarity"] == pytest.approx(1) and first["source_miou"] == first["miou"]
    assert first["mean_ccd"] > 0 and first["mean_pdd"] < 1
    for name in ("similarity", "ccd", "pdd", "tsne", "predictions"):
        assert (
            Path(f"out/{name}.png").stat().st_size > 5000
            and Path(f"out/{name}.pdf").read_bytes()[:4] == b"%PDF"
        )


def test_statistics_take_no_more_memory_for_more_images():
    def peak(images):
        tracemalloc.start()
        rng, each = np.random.RandomState(0), FeatureStatistics(3, 16)
        for image in range(images):
            each.add(np.full((2000, 16), image, "f4"), rng.randint(0, 3, 2000))
        assert each.samples[0].shape == (256, 16)
        assert each.samples[0].mean() == pytest.approx((images - 1) / 2, rel=0.2)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(100) < 1.2 * peak(5)
