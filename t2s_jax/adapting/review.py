"""The end of an adaptation: the guard's verdict, and what the report shows of the target."""

from typing import Any

import numpy as np
from ml_collections import ConfigDict

from t2s_jax.adapting import guard
from t2s_jax.adapting.choices import tried_translations
from t2s_jax.adapting.translations import CANDIDATES, rivals_in
from t2s_jax.adapting.trust import evidence_of, trust_of
from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.datasets.subset import Subset, whole_of
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.features.cache import stable_order
from t2s_jax.features.ranking import RANKED_IMAGES, Ranking, rank_target
from t2s_jax.features.stored_network import StoredNetwork
from t2s_jax.features.trial import Trials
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
    networks = {name: StoredNetwork(config, variables) for name, variables in models.items()}
    probes = _probes(config, networks["start"].store.cell, datasets["held_out"], target)
    signs = {name: guard.signs_of(each.mask, probes, config.classes) for name, each in networks.items()}
    verdict: dict[str, Any] = {"kept": "start", "reason": "there was no fine-tuning", "signs": {}}
    if config.steps:
        aligned_to = pixels / pixels.sum() if config.head_start.alignment else None
        verdict = guard.verdict(signs["start"], signs["adapted"], aligned_to)

    devices = Devices(config.batch_size, parts=config.accumulate).local
    segmenter = Segmenter(config, models[verdict["kept"]], devices)
    ranking = Ranking(evenly_spaced(range(len(datasets["source"])), SHOWN_IMAGES), [])
    shown = datasets["source"]
    if target:
        shown = Subset(target, thinned(range(len(target)), RANKED_IMAGES))
        ranking = rank_target(segmenter, shown, datasets.get("labelled"))
    candidates = tried_translations(workdir) if target else {}
    evidence = evidence_of(datasets, signs[verdict["kept"]], candidates)
    verdict |= {"step": config.steps, "worth_labelling": ranking.worth_labelling, "trust": trust_of(evidence)}
    background = background_of(config.classes, pixels)
    rows = _rows(segmenter, models, Subset(shown, ranking.least_certain[:SHOWN_IMAGES]), background)
    if target and candidates and (rivals := rivals_in(candidates)):
        trials = Trials(config, networks["start"].store, whole_of(datasets["source"]), target)
        rows += _rival_rows(config, trials, rivals, background)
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

    # Self-training begins with the same images, so their features are in the store.
    first = np.argsort(stable_order(target, config.seed))[: guard.TARGET_IMAGES].tolist() if target else []
    images = [target[index].image for index in first] if target else []
    probes = guard.probes_of(held_out, images, translate if recipe.share else None, cell)
    if target and recipe.share == 1:  # the model has never seen the source as it is
        del probes.labelled["source"]
    elif not config.steps:  # only the guard would read it
        del probes.labelled["translated"]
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


def _rival_rows(config: ConfigDict, trials: Trials, rivals: list[str], background: int | None) -> list[Row]:
    """The crops on which two probes differ most."""
    masks = {name: trials.signs(CANDIDATES[name]).masks for name in rivals}
    differences = np.not_equal(*masks.values()).sum((1, 2))
    rows: list[Row] = []
    for index in np.argsort(-differences, kind="stable")[:SHOWN_IMAGES]:
        image = trials.target_images[index]
        panels = {
            f"if the source is shown by {name}": tinted(image, each[index], palette_of(config), background)
            for name, each in masks.items()
        }
        rows.append(Row("" if rows else "Two readings that contradict each other", {"image": image} | panels))
    return rows
