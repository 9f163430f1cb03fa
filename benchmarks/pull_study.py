"""The sweep `streets_long` at a size for a CPU, with the paper's analyses over the course of training.

These were fixed before any run:

- The measures are the mIoU and, in the classifier's input, the similarity of each class's means in the two
  domains, CCD and PDD. Each is taken at every checkpoint, on the target's labels and on `val`.
- An arm moves a measure if, at the last step, its difference from self-training has one sign in all three
  paired seeds.
- The printed scale becomes the default if, on the target's labels at the last step, its mean mIoU is at most
  0.3 below that of the reduction `mean`. `val` is only reported.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

import t2s_jax
from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve
from t2s_jax.config.sweeps import Run, load_sweep
from t2s_jax.datasets.catalog import open_dataset
from t2s_jax.evaluation.evaluate import score
from t2s_jax.studies.analysis import feature_spaces, measures_of

FOR_A_CPU = {
    "steps": 2000,
    "crop_size": 90,
    "pull.negatives": 256,
    "source.size": (144, 256),
    "target.size": (128, 256),
    "val.size": (128, 256),
    "model.encoder": "small",
    "model.pretrained": "timm/resnet18.a1_in1k",
    "model.decoder_width": 32,
    "model.projector_width": 32,
    "optimizer.warmup_steps": 75,
    "checkpoint_every": 500,
    "keep_checkpoints": 4,
}
ANALYSED_IMAGES = 40


def measured(run: Run, workdir: Path) -> dict[str, Any]:
    """By step: the scores and the feature measures on the target's labels and on `val`."""
    config = run.config
    as_target = resolve(with_changes(config, {"val.root": config.target.root}))
    source = open_dataset(config, "source")
    splits = {"target": open_dataset(as_target, "val"), "val": open_dataset(config, "val")}
    metrics = [json.loads(line) for line in (workdir / "metrics.jsonl").read_text().splitlines()]
    steps: dict[str, Any] = {}
    for step in range(config.checkpoint_every, config.steps + 1, config.checkpoint_every):
        segmenter = t2s_jax.load(workdir / "checkpoints" / str(step))
        at_step = steps.setdefault(str(step), {})
        for name, split in splits.items():
            spaces = feature_spaces(segmenter, source, split, ANALYSED_IMAGES)
            scores = score(segmenter, split, step, None).summary
            at_step[name] = {"miou": scores["miou"]} | measures_of(*spaces, config.classes)
        recent = [each for each in metrics if step - config.checkpoint_every < each["step"] <= step]
        for key in ("pull/gradient_ratio", "confident_share"):
            if key in recent[0]:
                at_step[key] = float(np.median([each[key] for each in recent]))
    return steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pair", type=Path, help="the folder with source/, target/ and val/")
    parser.add_argument("--workdir", type=Path, default=Path("runs/pull_study"))
    parser.add_argument("--seeds", default="0,1,2")
    arguments = parser.parse_args()
    roots = {f"{role}.root": str(arguments.pair / role) for role in ("source", "target", "val")}
    runs, _ = load_sweep("sweeps/streets_long", FOR_A_CPU | roots | {"sweep.seeds": arguments.seeds})
    for run in sorted(runs, key=lambda each: each.config.seed):
        workdir = arguments.workdir / run.folder
        if not (workdir / "course.json").exists():
            t2s_jax.train(run.config, workdir)
            (workdir / "course.json").write_text(json.dumps(measured(run, workdir)))
            jax.clear_caches()


if __name__ == "__main__":
    main()
