"""The command `eval`."""

from argparse import Namespace
from typing import Any

from t2s_jax.commands import runtime
from t2s_jax.commands.tables import figure, plain_table
from t2s_jax.config import load_config
from t2s_jax.errors import UserError, abridge
from t2s_jax.evaluation.evaluate import open_val, other_val, score_trained
from t2s_jax.evaluation.predictions import score_predictions
from t2s_jax.inference.segmenter import Options
from t2s_jax.runtime.devices import is_lead
from t2s_jax.runtime.hosts import failing_together
from t2s_jax.workdir.load import open_trained

MEANS = {
    "miou": "mIoU",
    "miou_16": "mIoU, 16 classes",
    "miou_13": "mIoU, 13 classes",
    "miou_tail": "mIoU, tail (*)",
}


def run(arguments: Namespace) -> None:
    ledger = runtime.ledger_for(arguments, arguments.output)
    changes = other_val(arguments.val) | arguments.changes
    if arguments.predictions:
        summary = _of_predictions(arguments, changes)
    elif arguments.checkpoint is None:
        raise UserError("Give a model as --checkpoint, or a folder of masks as --predictions.")
    else:
        runtime.start(arguments)
        with failing_together():
            trained = open_trained(arguments.checkpoint, arguments.config, changes, arguments.teacher)
        summary = score_trained(trained, Options(zoom=arguments.zoom))
        if not is_lead():
            return
    _print(summary)
    if arguments.output:
        ledger.write_json(arguments.output, summary)


def _of_predictions(arguments: Namespace, changes: dict[str, Any]) -> dict[str, Any]:
    if arguments.checkpoint:
        raise UserError(
            "Give --checkpoint or --predictions, not both. A run's --config is WORKDIR/config.json."
        )
    if arguments.config is None:
        if "val.root" not in changes:
            raise UserError("--predictions needs the labels: give their folder as --val, or a --config.")
        as_source = {key.replace("val.", "source."): value for key, value in changes.items()}
        changes = {"classes": "auto", "source.split": "val"} | as_source | changes
    config = load_config(arguments.config or "custom", changes)
    return score_predictions(arguments.predictions, open_val(config), config.classes, arguments.values)


def _print(summary: dict[str, Any]) -> None:
    tail = summary.get("tail_classes", ())
    absent = summary["absent_classes"]
    rows = [
        (
            name + (" *" if name in tail else "") + (" (not in val)" if name in absent else ""),
            figure(iou),
            *(figure(summary[key][name]) for key in ("dice", "dice_by_image", "hd95")),
        )
        for name, iou in summary["iou"].items()
    ]
    means = [
        (title, figure(summary[key]), figure(summary["mean_dice"]) if key == "miou" else "", "", "")
        for key, title in MEANS.items()
        if key in summary
    ]
    titles = ("class", "IoU", "Dice", "Dice by image", f"HD95, {summary['hd95_unit']}")
    print(plain_table([titles, *rows, ("",) * len(titles), *means]))
    if "zoom" in summary:
        print(f"Median zoom: {summary['zoom']:.3g}")
    if counted := [name for name in absent if summary["iou"][name] is not None]:
        print(f"Predicted but not in val, and so counted as 0: {abridge(counted)}")
    worst = sorted((score, name) for name, score in summary["images"].items() if score is not None)[:3]
    print("Worst images: " + ", ".join(f"{name} ({score:.1f})" for score, name in worst))
