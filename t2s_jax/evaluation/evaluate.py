"""Scores a network on `val`, with the images shared out over hosts and their devices."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.datasets.catalog import open_datasets, usable_census
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError
from t2s_jax.evaluation.by_volume import means_over_volumes
from t2s_jax.evaluation.gallery import Gallery
from t2s_jax.evaluation.metrics import summarise
from t2s_jax.evaluation.scoring import has_spacings, scored_images, tally
from t2s_jax.inference.pictures import Row
from t2s_jax.inference.segmenter import Options, Segmenter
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
    worst: list[Row]
    """Pictures of the worst images that this host scored."""


def score(
    segmenter: Segmenter,
    val: Dataset,
    step: int | None,
    source_pixels: np.ndarray | None,
    options: Options = Options(),
) -> Score:
    count = len(segmenter.classes)
    volumes = val.volumes()
    own = slice(jax.process_index(), None, jax.process_count())
    indices = [index for volume in volumes[own] for index in volume]
    gallery = Gallery(segmenter.palette, len(indices))
    with failing_together():
        images = gallery.watch(scored_images(segmenter, val, indices, options))
        confusions, of_volumes = tally(images, val, volumes[own], count)
    confusion = sum_over_hosts(sum(confusions, np.zeros((count, count), np.int64)))
    by_image = _from_all_hosts((len(val), 2), indices, np.array([gallery.scores, gallery.zooms], float).T)
    by_volume = _from_all_hosts((len(volumes), 2, count), own, np.reshape(of_volumes, (-1, 2, count)))
    summary = {"step": step} | summarise(confusion, segmenter.classes, source_pixels)
    summary |= means_over_volumes(by_volume, segmenter.classes, has_spacings(val))
    summary["zoom"] = float(np.median(by_image[:, 1]))
    summary["images"] = {
        val.file_name(i): None if np.isnan(x) else x for i, x in enumerate(by_image[:, 0].tolist())
    }
    return Score(summary, confusion, gallery.rows, gallery.worst)


def _from_all_hosts(shape: tuple[int, ...], rows: Any, values: np.ndarray) -> np.ndarray:
    """Each host has some rows. The others add zero bits to those."""
    whole = np.zeros(shape)
    whole[rows] = values
    return sum_over_hosts(whole.view(np.int64)).view(float)


def score_trained(trained: Trained, options: Options = Options()) -> dict[str, Any]:
    """The content of eval.json."""
    with failing_together():
        val = open_val(trained.config)
    return score(trained.segmenter(), val, trained.step, _source_pixels(trained), options).summary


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
