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
from t2s_jax.datasets.reading.mask_tables import reading_of
from t2s_jax.errors import UserError, abridge
from t2s_jax.evaluation.metrics import confusion_matrix, mean_iou, summarise
from t2s_jax.formats.masks.label_table import LabelTable
from t2s_jax.formats.masks.reading import read_label
from t2s_jax.formats.masks.values import read_stored
from t2s_jax.formats.sizes import centred_resize, same_proportions
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.progress import Progress, warn
from t2s_jax.runtime.threads import parallel_map


def score_predictions(
    folder: Path, val: Dataset, classes: Sequence[str], values: str = "auto"
) -> dict[str, Any]:
    """The content of eval.json. The masks' `values` are class `indices`, or as in `val`'s labels."""
    paths = _paired(folder, val)
    indices, _, warnings, _ = reading_of([(path, 0) for path in paths], classes, (), "")
    tables = {"indices": indices}
    if isinstance(reader := getattr(val, "reader", None), Masks):
        tables["val"] = reader.table
    elif values == "val":
        raise UserError("val's labels are not masks, so the predictions must hold class indices.")
    results: dict[str, tuple[np.ndarray, list[float | None]]] = {}
    errors = []
    for name in tables if values == "auto" else [values]:
        if name == "val" and results and (tables["val"] == indices or _are_our_indices(paths)):
            break
        try:
            results[name] = _confusions(paths, tables[name], val)
        except UserError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    chosen = next(iter(results))
    if not all(np.array_equal(total, results[chosen][0]) for total, _ in results.values()):
        raise UserError(
            f"The masks in {folder} can be read in two ways, which give other classes. If they hold "
            "positions in `classes`, pass --values indices. If they hold values as val's labels do, pass "
            "--values val."
        )
    if chosen == "val" and values == "auto":
        warn("The predictions hold no class indices, so they are read as val's labels are.")
    for warning in warnings if chosen == "indices" else ():
        warn(warning)
    total, by_image = results[chosen]
    images = {val.file_name(index): score for index, score in enumerate(by_image)}
    return {"step": None} | summarise(total, classes) | {"images": images}


def _are_our_indices(paths: Sequence[str]) -> bool:
    """`predict` gives its masks a palette, unless they hold the ids for a submission."""
    ledger = Ledger()
    return all(ledger.lists(Path(path)) for path in paths) and read_stored(paths[0]).palette is not None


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
        label = val.stored(index).label
        prediction = read_label(paths[index], table).classes
        assert label is not None
        if not same_proportions(prediction.shape, label.shape):
            raise UserError(
                f"{paths[index]} is {prediction.shape[1]}x{len(prediction)}, but its label is "
                f"{label.shape[1]}x{len(label)}. Save the masks at their images' size."
            )
        prediction = centred_resize(np.where(prediction == IGNORE, count, prediction), label.shape)
        return confusion_matrix(label, prediction, count + 1)[:count]

    total = np.zeros((count, count + 1), np.int64)
    scores = []
    for each in Progress("scoring", len(paths), unit="image").track(parallel_map(one, range(len(paths)))):
        total += each
        scores.append(mean_iou(each))
    return total, scores
