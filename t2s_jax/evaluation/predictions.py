"""Scores a folder of masks that any tool made."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from t2s_jax.constants import IGNORE
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.finding.folder_names import NOT_CLASSES, has_word
from t2s_jax.datasets.finding.pairing import pair
from t2s_jax.datasets.finding.walking import Found, suffix_of, walk_images
from t2s_jax.datasets.reading.label_readers import Masks
from t2s_jax.datasets.reading.mask_tables import mask_table
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.errors import UserError, abridge
from t2s_jax.evaluation.metrics import confusion_matrix, mean_iou, summarise
from t2s_jax.formats.label_table import LabelTable
from t2s_jax.formats.masks import read_label
from t2s_jax.formats.sizes import centred_resize, same_proportions
from t2s_jax.progress import Progress, warn
from t2s_jax.threads import parallel_map


def score_predictions(folder: Path, val: Dataset, classes: Sequence[str]) -> dict[str, Any]:
    """The content of eval.json. The masks hold class indices or, failing that, values as `val`'s do."""
    paths = _paired(folder, val)
    table, _, warnings = mask_table([(path, 0) for path in paths], classes, (), "")
    try:
        confusions = _confusions(paths, table, val)
    except UserError as error:
        reader = getattr(val, "reader", None) if isinstance(val, FileDataset) else None
        if not isinstance(reader, Masks):
            raise
        try:
            confusions = _confusions(paths, reader.table, val)
        except UserError:
            raise error from None
        warnings = ["The predictions hold no class indices, so they are read as val's labels are."]
    for warning in warnings:
        warn(warning)
    images = {val.file_name(index): score for index, score in enumerate(confusions[1])}
    return {"step": None} | summarise(confusions[0], classes) | {"images": images}


def _paired(folder: Path, val: Dataset) -> list[str]:
    files = list(walk_images(folder)) if folder.is_dir() else []
    pngs = {(file.folders, file.stem) for file in files if suffix_of(file) == ".png"}
    # `predict` also writes an overlay, and a GeoTIFF's mask twice.
    files = [
        f for f in files if suffix_of(f) == ".png" or (f.folders, f.stem.removesuffix("_overlay")) not in pngs
    ]
    images = [Found(tuple(name.split("/")[:-1]), name.rpartition("/")[2], name) for name in val.names]
    found = pair(images, files)[0]
    found = [each for each in found if not has_word(NOT_CLASSES, each.affixes)] or found
    path_of = {name: file.path for each in found for name, file in each.label_of.items()}
    if any(each.clashes for each in found) or len(path_of) < sum(len(each.label_of) for each in found):
        examples = [clash for each in found for clash in each.clashes] or [
            min(f.label_of.values()).path for f in found
        ]
        raise UserError(
            f"{folder} has several masks for one image, such as {abridge(examples, 3)}. Keep one."
        )
    if lacking := [name for name in val.names if name not in path_of]:
        raise UserError(
            f"{folder} has no mask for {len(lacking)} of val's images: {abridge(lacking)}. Add them."
        )
    return [path_of[name] for name in val.names]


def _confusions(
    paths: Sequence[str], table: LabelTable, val: Dataset
) -> tuple[np.ndarray, list[float | None]]:
    """Their sum, and each image's mIoU. A pixel that is predicted as ignored is a miss."""
    count = table.class_count

    def one(index: int) -> np.ndarray:
        label, prediction = val.stored(index).label, read_label(paths[index], table).classes
        assert label is not None
        if not same_proportions(prediction.shape, label.shape):
            raise UserError(
                f"{paths[index]} is {prediction.shape[1]}x{len(prediction)}, but its label is "
                f"{label.shape[1]}x{len(label)}. Save the masks at their images' size."
            )
        prediction = centred_resize(np.where(prediction == IGNORE, count, prediction), label.shape)
        return confusion_matrix(label, prediction, count + 1)[:count]

    total, scores = np.zeros((count, count + 1), np.int64), []
    for each in Progress("scoring", len(paths), unit="image").track(parallel_map(one, range(len(paths)))):
        total += each
        scores.append(mean_iou(each))
    return total, scores
