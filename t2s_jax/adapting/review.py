"""The end of an adaptation: the guard's verdict, and what the report shows of the target."""

from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.adapting import guard
from t2s_jax.adapting.features.ranking import worth_labelling
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.evaluation.report.recorder import show_adaptation
from t2s_jax.inference.pictures import Row, overlay, panel
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.runtime.devices import Devices
from t2s_jax.workdir.load import open_trained
from t2s_jax.workdir.logs import VERDICT, publish_scores, results

SHOWN_IMAGES = 4


def review(config: ConfigDict, workdir: Path, datasets: dict[str, Dataset]) -> dict[str, Any]:
    """Writes verdict.json, and returns its content. `datasets` are by role, and `val` is never read."""
    held_out, target = datasets["held_out"], datasets.get("target")
    start = open_trained(workdir / "checkpoints" / "0").variables
    segmenter = Segmenter(config, devices=Devices(config.batch_size, parts=config.accumulate).local)
    shown = target or datasets["source"]
    indices = evenly_spaced(range(len(shown)), SHOWN_IMAGES)
    images, masks = [shown[index].image for index in indices], {}
    segmenter.use(start)
    if config.steps:
        probes, signs = guard.probes_of(held_out, target, config.translation.fda_beta), []
        adapted = open_trained(workdir / "checkpoints" / str(config.steps)).variables
        for name, variables in (("before", start), ("after", adapted)):
            segmenter.use(variables)
            signs.append(guard.signs_of(segmenter, probes, f"guard, {name}"))
            masks[f"{name} fine-tuning"] = [segmenter.segment(image) for image in images]
        verdict = guard.verdict(*signs)
        segmenter.use(start if verdict["kept"] == "start" else adapted)
    else:
        masks["mask"] = [segmenter.segment(image) for image in images]
        verdict = {"kept": "start", "reason": "there was no fine-tuning", "signs": {}}
    to_label = worth_labelling(segmenter, target, datasets.get("labelled")) if target else []
    verdict |= {"step": config.steps, "worth_labelling": to_label}

    rows = []
    for i, (index, image) in enumerate(zip(indices, images, strict=True)):
        small = panel(image, config.classes)
        painted = {caption: overlay(small, panel(each[i], config.classes)) for caption, each in masks.items()}
        rows.append(Row(shown.names[index], {"image": small} | painted))
    show_adaptation(workdir, config.classes, verdict, guard.SIGNS, rows)
    results().write_json(workdir / VERDICT, verdict)
    publish_scores(workdir)
    return verdict
