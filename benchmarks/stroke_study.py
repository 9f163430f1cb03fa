"""`label` with simulated strokes, from each pair's target labels. It resumes, and prints its table.

    python -m benchmarks.stroke_study PAIRS

It starts as `label_study` does. A stroke is one click, in the middle of the largest error in an image, with a
brush that stays within that error. The new class is the rarest one with 1% of the pixels, under another name.
"""

import tempfile
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from benchmarks.adapt_runs import pairs_in, parser_of, record, recorded, score_of
from benchmarks.label_study import answer_truly, label_of, masks_on, opened_copy, score_of_masks
from t2s_jax.commands.tables import markdown_table
from t2s_jax.constants import IGNORE
from t2s_jax.formats.sizes import centred_resize
from t2s_jax.labelling.labeller import Labeller
from t2s_jax.models.correction import Parameters

ANSWERS = (0, 30, 300)
TRIALS = 3
STROKES = 30
NEW_STROKES = 5
WIDEST_BRUSH = 0.02
"""Its radius, as a share of the image's longer side."""
NEW = "new"


def mask_of(labeller: Labeller, index: int) -> np.ndarray:
    mask = labeller.loop.mask(labeller.taught(labeller.standing()), index)
    return centred_resize(mask, label_of(labeller.images[index]).shape)


def correction_of(labeller: Labeller) -> Parameters:
    return labeller.loop.correction(labeller.taught(labeller.standing()))


def paint_largest_error(labeller: Labeller, index: int, renamed: int | None = None) -> np.ndarray | None:
    """Returns the pixels under the brush. With `renamed`, only that class is painted, as the new one."""
    label = label_of(labeller.images[index])
    mask = mask_of(labeller, index)
    names = dict(enumerate(labeller.classes)) if renamed is None else {renamed: NEW}
    errors = []
    for value, name in names.items():
        is_missed = (label == value) & (mask != labeller.classes.index(name))
        count, regions, sizes, _ = cv2.connectedComponentsWithStats(is_missed.view(np.uint8))
        if count > 1:
            errors.append((regions == 1 + sizes[1:, cv2.CC_STAT_AREA].argmax(), name))
    if not errors:
        return None
    error, name = max(errors, key=lambda each: each[0].sum())
    depth = cv2.distanceTransform(np.pad(error, 1).view(np.uint8), cv2.DIST_L2, 5)[1:-1, 1:-1]
    y, x = np.unravel_index(depth.argmax(), depth.shape)
    radius = min(depth.max() - 1, WIDEST_BRUSH * max(label.shape))
    labeller.paint(index, [(int(x), int(y))], name, float(radius))
    rows, columns = np.indices(label.shape)
    return np.hypot(rows - y, columns - x) <= max(radius - 1, 0)


def taught_corrections(labeller: Labeller) -> tuple[dict[str, Parameters], list[float], int]:
    """Each trial's correction, how much of itself each single stroke mends, and the renamed class."""
    images = labeller.loop.pool.taught
    corrections = {}
    mended = []
    for count in sorted({*ANSWERS, 100}):
        answer_truly(labeller, count - len(labeller.standing().teaching))
        corrections[f"{count}"] = correction_of(labeller)
        for index in images[:TRIALS] if count in ANSWERS else ():
            if (brush := paint_largest_error(labeller, index)) is not None:
                mended.append(
                    float((mask_of(labeller, index) == label_of(labeller.images[index]))[brush].mean())
                )
                corrections[f"{count}, stroke on {index}"] = correction_of(labeller)
                labeller.undo()
    _take_all_back(labeller)
    for index in np.resize(images, STROKES).tolist():
        paint_largest_error(labeller, index)
    corrections["strokes"] = correction_of(labeller)
    _take_all_back(labeller)

    pixels = sum(np.bincount(label_of(each).ravel(), minlength=IGNORE + 1) for each in labeller.images)
    shares = np.asarray(pixels)[:IGNORE] / np.asarray(pixels)[:IGNORE].sum()
    renamed = int(np.where(shares >= 0.01, shares, 1).argmin())
    labeller.add_class(NEW)
    for index in images:
        paint_largest_error(labeller, index, renamed)
        if (count := len(labeller.standing().teaching)) in (1, NEW_STROKES):
            corrections[f"new {count}"] = correction_of(labeller)
        if count == NEW_STROKES:
            break
    return corrections, mended, renamed


def study(pair: Path, start: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        corrections, mended, renamed = taught_corrections(
            opened_copy(start, folder, 0, pair / "target/images")
        )
        val = opened_copy(start, folder, 0, pair / "val/images")
        masks = dict(zip(corrections, masks_on(val, list(corrections.values())), strict=True))
        classes = val.classes
    truth = np.concatenate([label_of(each).ravel() for each in val.images])
    scores = {key: score_of(score_of_masks(truth, x, classes)) for key, x in masks.items() if NEW not in key}
    figures = {"one stroke: its pixels mended, %": 100 * min(mended)}
    for count in map(str, ANSWERS):
        trials = [key for key in masks if key.startswith(f"{count},")]
        figures[f"after {count}: pixels changed, %"] = 100 * max(
            (masks[x] != masks[count]).mean() for x in trials
        )
        figures[f"after {count}: change of the score"] = min(scores[x] - scores[count] for x in trials)
    figures |= {f"{count} answers": scores[count] for count in ("0", "100", "300")}
    figures[f"{STROKES} strokes"] = scores["strokes"]
    is_found = masks[f"new {NEW_STROKES}"] == len(classes)
    figures["new class, one stroke: pixels changed, %"] = 100 * (masks["new 1"] != masks["0"]).mean()
    figures["five strokes: recall, %"] = 100 * is_found[truth == renamed].mean()
    figures["five strokes: precision, %"] = 100 * (truth[is_found] == renamed).sum() / max(is_found.sum(), 1)
    return {name: float(value) for name, value in figures.items()}


def table(results: dict[str, Any]) -> str:
    pairs = pairs_in(results)
    columns = [results["strokes"][pair]["0"] for pair in pairs]
    return markdown_table(
        [["", *pairs], *([name, *(f"{x[name]:.1f}" for x in columns)] for name in columns[0])]
    )


def _take_all_back(labeller: Labeller) -> None:
    while labeller.log.standing():
        labeller.undo()


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--starts", type=Path, default=Path("runs/adapt_study/quick"))
    arguments = parser.parse_args()
    for pair in arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source")):
        if pair not in recorded(arguments.results).get("strokes", {}):
            record(
                arguments.results,
                "strokes",
                pair,
                0,
                study(arguments.pairs / pair, arguments.starts / pair / "0"),
            )
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
