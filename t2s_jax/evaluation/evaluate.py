"""Scores a network on `val`, with the images shared out over hosts and their devices."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.datasets.catalog import open_datasets, usable_census
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError
from t2s_jax.evaluation.gallery import Gallery
from t2s_jax.evaluation.metrics import summarise
from t2s_jax.evaluation.scoring import scored_images, total_confusion
from t2s_jax.inference.pictures import Row
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.runtime import process
from t2s_jax.runtime.devices import sum_over_hosts
from t2s_jax.runtime.hosts import failing_together
from t2s_jax.runtime.progress import say
from t2s_jax.workdir.load import Trained, open_trained


class Score(NamedTuple):
    summary: dict[str, Any]
    """The content of eval.json."""
    confusion: np.ndarray
    rows: list[Row]


def score(segmenter: Segmenter, val: Dataset, step: int | None, source_pixels: np.ndarray | None) -> Score:
    return score_with_worst(segmenter, val, step, source_pixels)[0]


def score_with_worst(
    segmenter: Segmenter, val: Dataset, step: int | None, source_pixels: np.ndarray | None
) -> tuple[Score, list[Row]]:
    """Also gives pictures of the worst images that this host scored."""
    mine = range(jax.process_index(), len(val), jax.process_count())
    gallery = Gallery(segmenter.palette, len(mine))
    with failing_together():
        confusion = total_confusion(
            gallery.watch(scored_images(segmenter, val, mine)), len(segmenter.classes)
        )
    confusion = sum_over_hosts(confusion)
    by_image = np.zeros(len(val))
    by_image[mine] = np.array(gallery.scores, float)
    by_image = sum_over_hosts(by_image.view(np.int64)).view(float)  # the others add zero bits
    images = {val.file_name(i): None if np.isnan(x) else x for i, x in enumerate(by_image.tolist())}
    summary = {"step": step} | summarise(confusion, segmenter.classes, source_pixels) | {"images": images}
    return Score(summary, confusion, gallery.rows), gallery.worst


def score_trained(trained: Trained) -> dict[str, Any]:
    """The content of eval.json."""
    with failing_together():
        val = open_val(trained.config)
    return score(
        Segmenter(trained.config, trained.variables), val, trained.step, _source_pixels(trained)
    ).summary


def open_val(config: ConfigDict) -> Dataset:
    val = open_datasets(config, ["val"])["val"]
    usable_census(config, "val", val)
    return val


def other_val(folder: str | Path | None) -> dict[str, Any]:
    """The config's changes that make `folder` the `val`."""
    if folder is None:
        return {}
    forgotten = {"val.list": "", "val.images": "auto", "val.labels": "auto", "val.split": "val"}
    return forgotten | {"val.name": "folder", "val.root": str(folder)}


def evaluate(checkpoint: str | Path, val: str | Path | None = None) -> dict[str, Any]:
    """Scores a trained model.

    Args:
        checkpoint: a workdir, or one step in it.
        val: a folder of labelled images. By default, the run's own `val`.

    Returns:
        What eval.json holds: `miou`, `iou` and `dice` by class, and `images`, all in percent.

    Example:
        >>> scores = t2s_jax.evaluate("runs/demo")
        >>> 0 < scores["iou"]["road"] <= 100
        True
    """
    process.configure()
    return score_trained(open_trained(checkpoint, changes=other_val(val)))


def _source_pixels(trained: Trained) -> np.ndarray | None:
    if trained.source_pixels is not None:
        return trained.source_pixels
    try:
        source = open_datasets(trained.config, ["source"])["source"]
        return usable_census(trained.config, "source", source).pixels.sum(0, dtype=int)
    except UserError:
        say("No tail mIoU: it needs the source's labels, and source.root has none that can be used.")
        return None
