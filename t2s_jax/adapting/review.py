"""The end of an adaptation: the guard's verdict, and what the report shows of the target."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.adapting import guard
from t2s_jax.adapting.trust import evidence_of, trust_of
from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.subset import Subset
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.features.ranking import Ranking, rank_target, ranked_count
from t2s_jax.features.store import FeatureStore
from t2s_jax.features.viewing import Viewer, in_cells, recipe_of
from t2s_jax.inference.pictures import Row, background_of, panel, tinted
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.models.network import Variables
from t2s_jax.report.recorder import show_adaptation
from t2s_jax.runtime.devices import Devices
from t2s_jax.runtime.threads import parallel_map
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.load import open_trained
from t2s_jax.workdir.logs import publish_scores, results

SHOWN_IMAGES = 4


def review(config: ConfigDict, workdir: Workdir, datasets: dict[str, Dataset]) -> dict[str, Any]:
    """Writes verdict.json, and returns its content. `datasets` are by role, and `val` is never read."""
    target = datasets.get("target")
    pixels = datasets["source"].census().pixels.sum(0, dtype=int)
    models = {"start": open_trained(workdir.start).variables}
    if config.steps:
        models["adapted"] = open_trained(workdir.checkpoints / str(config.steps)).variables
    segmenter = Segmenter(config, devices=Devices(config.batch_size, parts=config.accumulate).local)
    store = FeatureStore.of(config, models["start"])
    probes = _probes(config, store.cell, datasets["held_out"], target)
    signs = {}
    for name, variables in models.items():
        segmenter.use(variables)
        signs[name] = guard.signs_of(segmenter, probes, "checking the model")
    verdict: dict[str, Any] = {"kept": "start", "reason": "there was no fine-tuning", "signs": {}}
    if config.steps:
        aligned_to = pixels / pixels.sum() if config.head_start.alignment else None
        verdict = guard.verdict(signs["start"], signs["adapted"], aligned_to)
    segmenter.use(models[verdict["kept"]])

    ranking = Ranking(evenly_spaced(range(len(datasets["source"])), SHOWN_IMAGES), [])
    if target:
        target = Subset(target, thinned(range(len(target)), ranked_count(config, target)))
        ranking = rank_target(segmenter, target, datasets.get("labelled"))
    evidence = evidence_of(config, store, datasets, signs[verdict["kept"]])
    verdict |= {"step": config.steps, "worth_labelling": ranking.worth_labelling, "trust": trust_of(evidence)}
    background = background_of(config.classes, pixels)
    shown = Subset(target or datasets["source"], ranking.least_certain[:SHOWN_IMAGES])
    rows = _rows(segmenter, models, shown, background)
    untinted = None if background is None else config.classes[background]
    show_adaptation(workdir, config, verdict, guard.SIGNS, rows, untinted)
    results().write_json(workdir.verdict, verdict)
    publish_scores(workdir)
    return verdict


def _probes(config: ConfigDict, cell: int, held_out: Dataset, target: Dataset | None) -> guard.Probes:
    viewer = Viewer(config, cell, target)
    recipe = recipe_of(config)

    def translate(image: np.ndarray, number: int) -> np.ndarray:
        engine = recipe.engines[number % len(recipe.engines)]
        return viewer.translated(image, engine, number, in_cells(held_out.size, cell))

    mirror = config.augment.flip_probability > 0
    probes = guard.probes_of(held_out, target, translate if recipe.share else None, mirror)
    if not config.steps:
        probes = probes._replace(target=probes.target[:SHOWN_IMAGES])
    if target and recipe.share == 1:  # the model has never seen the source as it is
        del probes.labelled["source"]
    return probes


def _rows(
    segmenter: Segmenter, models: dict[str, Variables], shown: Dataset, background: int | None
) -> list[Row]:
    captions = ["before fine-tuning", "after fine-tuning"] if len(models) > 1 else ["mask"]
    images = [shown[index].image for index in range(len(shown))]
    rows = [Row(name, {"image": panel(x)}) for name, x in zip(shown.names, images, strict=True)]
    for caption, variables in zip(captions, models.values(), strict=True):
        segmenter.use(variables)
        for row, mask in zip(rows, parallel_map(segmenter.segment, images, workers=2), strict=True):
            row.panels[caption] = tinted(row.panels["image"], mask, segmenter.palette, background)
    return rows
