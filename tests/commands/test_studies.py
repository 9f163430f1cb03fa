"""`sweep` and `analyze`."""

import json
import shutil
import statistics
import tracemalloc
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import cosine_similarity

from t2s_jax import load
from t2s_jax.config import load_config
from t2s_jax.config.sweeps import load_sweep
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.errors import UserError
from t2s_jax.studies.analysis import MEASURES
from t2s_jax.studies.feature_statistics import FeatureStatistics
from t2s_jax.studies.sweep_results import summarise_runs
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
def test_a_sweep_in_shards(t2s, no_figures):
    Path("mine.py").write_text(f"BASE = {str(MICRO)!r}{SWEEP}")
    words = ("sweep", "--config", "mine.py", *flags({"steps": 3, "log_every": 3}))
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


def measures_by_definition(segmenter, config):
    """Similarity, CCD and PDD of each class, from all pixels at once."""

    def pixels(dataset):
        features, labels = [], []
        for image, label in (dataset[0], dataset[len(dataset) // 2]):
            features.append(segmenter.features(image).astype(float))
            labels.append(label[::8, ::8])
        features, labels = np.array(features), np.array(labels)
        return {config.classes[c]: features[labels == c] for c in np.unique(labels)}

    source, val = (pixels(open_dataset(config, role)) for role in ("source", "val"))
    means, measures = {name: x.mean(0) for name, x in val.items()}, {"similarity": {}, "ccd": {}, "pdd": {}}
    for name, x in val.items():
        own, others = means[name][None], [mean for other, mean in means.items() if other != name]
        if name in source:
            measures["similarity"][name] = cosine_similarity(own, source[name].mean(0)[None]).item()
        measures["ccd"][name] = np.mean(
            cdist(x, own, "sqeuclidean").mean() / cdist(own, others, "sqeuclidean")
        )
        measures["pdd"][name] = 1 - np.mean(
            cosine_similarity(x, own)[:, 0] / cosine_similarity(x, others).sum(1)
        )
    return measures


@pytest.mark.slow
def test_analyze(t2s, monkeypatch):
    figures, save = {}, Figure.savefig

    def keep(figure, path, **options):
        figures[Path(path).stem] = figure
        save(figure, path, **options)

    monkeypatch.setattr(Figure, "savefig", keep)
    # So that `keep` sees the names.
    monkeypatch.setattr("t2s_jax.runtime.ledger.Ledger.replacing", lambda self, path: nullcontext(path))
    shutil.copytree(STORED_RUN, "$copy$")
    Path("out").mkdir()
    t2s("analyze", "--checkpoint", STORED_RUN, "$copy$", "--output", "out", "--images", 2)
    first, second = json.loads(Path("out/analysis.json").read_text()).values()
    assert first | {"checkpoint": ""} == second | {"checkpoint": ""}

    segmenter, config = load(STORED_RUN), load_config(STORED_RUN / "config.json")
    for name, expected in measures_by_definition(segmenter, config).items():
        assert {k: v for k, v in first[name].items() if v is not None} == pytest.approx(expected, rel=1e-4)
        axes = figures[name].axes[0]
        heights = [expected.get(each, np.nan) for each in config.classes]
        np.testing.assert_allclose([bar.get_height() for bar in axes.patches], 2 * heights, rtol=1e-4)
        assert tuple(each.get_text() for each in figures[name].axes[-1].get_xticklabels()) == config.classes

    val, colours = open_dataset(config, "val"), palette_of(config)
    image, label = val[0]
    drawn = [axes.images[0].get_array()[1::3, 1::3] for axes in figures["predictions"].axes[1:3]]
    np.testing.assert_array_equal(drawn, colours[np.stack([label, segmenter.segment(image)])])
    counts = np.bincount(np.ravel([val[i].label[::8, ::8] for i in (0, len(val) // 2)]))
    points = figures["tsne"].axes[0].collections[1].get_edgecolors()[:, :3] * 255
    np.testing.assert_allclose(points, colours[: len(counts)].repeat(np.minimum(counts, 256), 0))
    for name in figures:
        assert (
            Image.open(f"out/{name}.png").width > 600 and Path(f"out/{name}.pdf").read_bytes()[:4] == b"%PDF"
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
