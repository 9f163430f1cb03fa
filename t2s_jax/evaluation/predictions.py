"""Scores a folder of masks that any tool made."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.datasets.finding.folder_names import NOT_CLASSES, has_word
from t2s_jax.datasets.finding.pairing import pair
from t2s_jax.datasets.finding.walking import Found, suffix_of, walk_images
from t2s_jax.datasets.reading.image_files import place_of
from t2s_jax.datasets.reading.label_readers import Masks
from t2s_jax.datasets.reading.mask_tables import reading_of, sampled_contents
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.errors import UserError, abridge
from t2s_jax.evaluation.by_volume import means_over_volumes
from t2s_jax.evaluation.metrics import confusion_matrix, mean_iou, summarise
from t2s_jax.evaluation.scoring import Scored, has_spacings, tally
from t2s_jax.formats.images import tiff
from t2s_jax.formats.images.decoding import frame_count, is_read_in_windows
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
    masks = _paired(folder, val)
    paths = [path for path, _ in masks]
    indices, _, warnings, _ = reading_of(
        list(dict.fromkeys(masks)), classes, _ids_from_one(masks, len(classes)), ""
    )
    tables = {"indices": indices}
    if isinstance(reader := getattr(val, "reader", None), Masks):
        tables["val"] = reader.table
    elif values == "val":
        raise UserError("val's labels are not masks, so the predictions must hold class indices.")
    results: dict[str, tuple[list[np.ndarray], list[np.ndarray]]] = {}
    errors = []
    for name in tables if values == "auto" else [values]:
        if name == "val" and results and (tables["val"] == indices or _are_our_indices(paths)):
            break
        try:
            results[name] = _tallied(masks, tables[name], val)
        except UserError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    chosen = next(iter(results))
    if not all(np.array_equal(confusions, results[chosen][0]) for confusions, _ in results.values()):
        raise UserError(
            f"The masks in {folder} can be read in two ways, which give other classes. If they hold "
            "positions in `classes`, pass --values indices. If they hold values as val's labels do, pass "
            "--values val."
        )
    if chosen == "val" and values == "auto":
        warn("The predictions hold no class indices, so they are read as val's labels are.")
    for warning in warnings if chosen == "indices" else ():
        warn(warning)
    confusions, by_volume = results[chosen]
    indices_in_order = (index for volume in val.volumes() for index in volume)
    images = {val.file_name(i): mean_iou(each) for i, each in zip(indices_in_order, confusions, strict=True)}
    means = means_over_volumes(np.array(by_volume), classes, has_spacings(val))
    return {"step": None} | summarise(np.sum(confusions, 0), classes) | means | {"images": images}


def _ids_from_one(masks: Sequence[tuple[str, int]], class_count: int) -> tuple[tuple[int, int], ...]:
    """The `label_map` of masks that count the classes from 1, as ilastik's do. Else none."""
    held = {key for each in sampled_contents(masks) for key in each.keys}
    ids = range(1, class_count + 1)
    return tuple((each, each - 1) for each in ids) if class_count in held and held <= set(ids) else ()


def _are_our_indices(paths: Sequence[str]) -> bool:
    """`predict` gives its masks a palette, unless they hold the ids for a submission."""
    ledger = Ledger()
    return all(ledger.lists(Path(path)) for path in paths) and read_stored(paths[0]).palette is not None


def _paired(folder: Path, val: Dataset) -> list[tuple[str, int]]:
    """The file and the frame of each image's mask. A stack's masks are a stack, or a file each."""
    files = list(walk_images(folder)) if folder.is_dir() else []
    pngs = {(file.folders, file.stem) for file in files if suffix_of(file) == ".png"}
    # `predict` also writes an overlay, and a GeoTIFF's mask twice.
    files = [
        f for f in files if suffix_of(f) == ".png" or (f.folders, f.stem.removesuffix("_overlay")) not in pngs
    ]
    files = [file for file in files if not file.stem.endswith("_overlay") or suffix_of(file) != ".jpg"]
    frames = val.images.frames if isinstance(val, FileDataset) else [0] * len(val)
    windows = val.images.windows if isinstance(val, FileDataset) else [None] * len(val)
    wanted = [(name.removesuffix(place_of(each)), 0) for name, each in zip(val.names, windows, strict=True)]
    if any(frames) and any(frame_count(file.path) > 1 for file in files):
        wanted = [
            (name.removesuffix(f"/{frame:06}"), frame)
            for (name, _), frame in zip(wanted, frames, strict=True)
        ]
    names = list(dict.fromkeys(name for name, _ in wanted))
    images = [Found(tuple(name.split("/")[:-1]), name.rpartition("/")[2], name) for name in names]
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
    if lacking := [name for name in names if name not in path_of]:
        raise UserError(
            f"{folder} has no mask for {len(lacking)} of val's images: {abridge(lacking)}. Add them."
        )
    return [(path_of[name], frame) for name, frame in wanted]


def _tallied(
    masks: Sequence[tuple[str, int]], table: LabelTable, val: Dataset
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """As `tally`. A pixel that is predicted as ignored is a miss."""
    count = table.class_count

    def one(index: int) -> Scored:
        image, label = val.stored(index)
        path, frame = masks[index]
        window = val.images.windows[index] if isinstance(val, FileDataset) else None
        if window and is_read_in_windows(tiff.header_of(path)):
            prediction = read_label(path, table, frame, window).classes
        else:
            prediction = read_label(path, table, frame).classes[window.slices if window else ...]
        assert label is not None
        if not same_proportions(prediction.shape, label.shape):
            raise UserError(
                f"{path} is {prediction.shape[1]}x{len(prediction)}, but its label is "
                f"{label.shape[1]}x{len(label)}. Save the masks at their images' size."
            )
        prediction = centred_resize(prediction, label.shape)
        confusion = confusion_matrix(label, np.minimum(prediction, count), count + 1)[:count]
        return Scored(val.names[index], image, label, prediction, confusion)

    indices = [index for volume in val.volumes() for index in volume]
    images = Progress("scoring", len(indices), unit="image").track(parallel_map(one, indices))
    return tally(images, val, val.volumes(), count)
