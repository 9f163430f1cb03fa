"""The command `eval`."""

from argparse import Namespace

import numpy as np

from t2s_jax.commands import runtime
from t2s_jax.commands.tables import figure, plain_table
from t2s_jax.datasets.catalog import open_datasets, usable_census
from t2s_jax.errors import UserError
from t2s_jax.evaluation.inference import Segmenter
from t2s_jax.files import require_file_path, write_json
from t2s_jax.progress import say
from t2s_jax.training.devices import is_lead
from t2s_jax.training.scoring import score
from t2s_jax.training.trained import Trained, open_trained

MEANS = {
    "miou": "mIoU",
    "miou_16": "mIoU, 16 classes",
    "miou_13": "mIoU, 13 classes",
    "miou_tail": "mIoU, tail (*)",
}


def run(arguments: Namespace) -> None:
    require_file_path(arguments.output)
    runtime.start(arguments)
    trained = open_trained(arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher)
    config = trained.config
    val = open_datasets(config, ["val"])["val"]
    usable_census(config, "val", val)
    summary = score(Segmenter(config, trained.variables), val, trained.step, _source_pixels(trained)).summary
    if not is_lead():
        return
    tail = summary.get("tail_classes", ())
    rows = [(name + " *" * (name in tail), figure(iou)) for name, iou in summary["iou"].items()]
    means = [(title, figure(summary[key])) for key, title in MEANS.items() if key in summary]
    print(plain_table([("class", "IoU"), *rows, ("", ""), *means]))
    if arguments.output:
        write_json(arguments.output, summary)


def _source_pixels(trained: Trained) -> np.ndarray | None:
    if trained.source_pixels is not None:
        return trained.source_pixels
    try:
        source = open_datasets(trained.config, ["source"])["source"]
        return usable_census(trained.config, "source", source).pixels.sum(0, dtype=int)
    except UserError:
        say("No tail mIoU: it needs the source's labels, and source.root has none that can be used.")
        return None
