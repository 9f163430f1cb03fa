"""`label` with simulated answers, from each pair's target labels. It resumes, and prints its tables.

    python -m benchmarks.adapt_study PAIRS --arms quick --seeds 0
    python -m benchmarks.label_study PAIRS

It starts from copies of the first command's workdirs, and asks and answers through the public API. The
models are scored on `val` from stored features, which gives the saved model's masks without encoding each
image for each model.
"""

import shutil
import statistics
import tempfile
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import t2s_jax
from benchmarks.adapt_runs import pairs_in, parser_of, record, recorded, score_of
from t2s_jax.commands.tables import markdown_table
from t2s_jax.constants import IGNORE
from t2s_jax.evaluation.metrics import confusion_matrix, summarise
from t2s_jax.inference.tiles import classes_of, resized_strips
from t2s_jax.labelling.estimate import Tested, draw_test_points, estimate_of
from t2s_jax.labelling.labeller import Labeller
from t2s_jax.labelling.loop import Question, Taught
from t2s_jax.labelling.pool import Pool
from t2s_jax.labelling.scenes import Points
from t2s_jax.models.correction import Parameters

ARMS = {"chosen": (25, 100, 300), "random": (300,), "a tenth wrong": (300,)}
"""Each is scored after so many answers."""
TEST_POINTS = 150
DRAWS = 200


@cache
def label_of(image: Path) -> np.ndarray:
    return np.asarray(Image.open(image.parents[1] / "labels" / f"{image.stem}.png"))


def opened_copy(workdir: Path, folder: str, seed: int, images: Path) -> Labeller:
    copy = Path(tempfile.mkdtemp(dir=folder), "run")
    shutil.copytree(workdir, copy, ignore=shutil.ignore_patterns("checkpoints"))
    (copy / "checkpoints").symlink_to((workdir / "checkpoints").resolve())
    return t2s_jax.label(copy, seed=seed, overrides={"target.root": str(images)})


def answer_truly(labeller: Labeller, count: int) -> None:
    for _ in range(count):
        question = labeller.ask()
        labeller.answer(question, _true_class(labeller, question))


def taught_after(labeller: Labeller, arm: str, seed: int) -> Iterator[tuple[int, Taught]]:
    """It takes its answers back at the end, so that the next arm finds the images read."""
    rng = np.random.default_rng(seed)
    for count in range(1, ARMS[arm][-1] + 1):
        question = _at_random(labeller, rng) if arm == "random" else labeller.ask("train")
        name = _true_class(labeller, question)
        if arm == "a tenth wrong" and rng.random() < 0.1:
            name = str(rng.choice([each for each in labeller.classes if each != name]))
        labeller.answer(question, name)
        if count in ARMS[arm]:
            yield count, labeller.taught(labeller.standing())
    for _ in range(ARMS[arm][-1]):
        labeller.undo()


def masks_on(labeller: Labeller, corrections: list[Parameters]) -> list[np.ndarray]:
    """For each correction, the classes of all pixels of the labeller's images, in one row."""
    masks: list[list[np.ndarray]] = [[] for _ in corrections]
    for index, label in enumerate(map(label_of, labeller.images)):
        for some, correction in zip(masks, corrections, strict=True):
            some.append(
                classes_of(
                    resized_strips(labeller.loop.scenes.logits(index, correction), label.shape)
                ).ravel()
            )
    return list(map(np.concatenate, masks))


def score_of_masks(truth: np.ndarray, masks: np.ndarray, classes: tuple[str, ...]) -> dict[str, Any]:
    return summarise(confusion_matrix(truth, masks, len(classes)), classes)


def scores_on(labeller: Labeller, corrections: list[Parameters]) -> list[dict[str, Any]]:
    truth = np.concatenate([label_of(each).ravel() for each in labeller.images])
    return [score_of_masks(truth, each, labeller.classes) for each in masks_on(labeller, corrections)]


def coverage(labeller: Labeller, drawn_under: dict[str, Taught], final: Taught) -> dict[str, float]:
    """How often the interval of the `final` model holds its mIoU on all of the target, and its mean width."""
    loop = labeller.loop
    images = labeller.images
    classes = labeller.classes
    truth = scores_on(labeller, [loop.correction(final)])[0]["miou"]
    points = loop.frame_points(final)
    frames = {when: loop.frame(each) for when, each in drawn_under.items()}
    answers = np.array([label_of(images[i])[y, x] for i, (x, y) in zip(points.image, points.xy, strict=True)])
    frame = loop.frame(final)
    figures = {"truth": truth}
    for when, earlier in frames.items():
        intervals = []
        for draw in range(DRAWS):
            rows, weights = map(
                np.array, zip(*draw_test_points(earlier, range(TEST_POINTS), draw), strict=True)
            )
            tested = Tested(frame.probabilities[rows], np.minimum(answers[rows], len(classes)), weights)
            intervals.append(estimate_of(frame, tested, classes)["miou"])
        figures[f"held, {when}"] = statistics.fmean(
            each["low"] <= truth <= each["high"] for each in intervals
        )
        figures[f"width, {when}"] = statistics.fmean(each["high"] - each["low"] for each in intervals)
        figures[f"value, {when}"] = statistics.fmean(each["value"] for each in intervals)
    return figures


def study(pair: Path, start: Path, arms: list[str], seeds: list[int], results: Path) -> None:
    corrections: dict[tuple[str, int, int], Parameters] = {}
    with tempfile.TemporaryDirectory() as folder:
        for seed in seeds:
            labeller = opened_copy(start, folder, seed, pair / "target/images")
            corrections["start", 0, 0] = labeller.loop.correction(labeller.taught(labeller.standing()))
            taught = {
                (arm, seed, n): x for arm in ARMS if arm in arms for n, x in taught_after(labeller, arm, seed)
            }
            corrections |= {key: labeller.loop.correction(each) for key, each in taught.items()}
            if seed == 0 and "estimate" in arms:
                drawn_under = {"after": taught["chosen", 0, 300], "early": taught["chosen", 0, 25]}
                record(
                    results, "estimate", pair.name, 0, coverage(labeller, drawn_under, drawn_under["after"])
                )
        scores = scores_on(opened_copy(start, folder, 0, pair / "val/images"), list(corrections.values()))
    by_key = dict(zip(corrections, map(score_of, scores), strict=True))
    before = by_key.pop(("start", 0, 0))
    for arm, seed in dict.fromkeys(key[:2] for key in by_key):
        figures = {"0": before} | {str(count): by_key[arm, seed, count] for count in ARMS[arm]}
        record(results, arm, pair.name, seed, figures)


def tables(results: dict[str, Any]) -> str:
    pairs = pairs_in(results)
    rows = [["", "answers", *pairs]]
    estimates = [["", *pairs]]
    for arm, counts in ARMS.items():
        for count in (0, *counts) if arm == "chosen" else counts:
            runs = [results.get(arm, {}).get(pair, {}).values() for pair in pairs]
            rows.append([arm, str(count), *(_cell([run[str(count)] for run in some]) for some in runs)])
    figures = [results.get("estimate", {}).get(pair, {}).get("0", {}) for pair in pairs]
    for name in dict.fromkeys(name for each in figures for name in each):
        estimates.append([name, *(f"{each[name]:.3g}" if each else "" for each in figures)])
    return f"{markdown_table(rows)}\n\n{markdown_table(estimates)}"


def _cell(scores: list[float]) -> str:
    spread = f" ± {statistics.stdev(scores):.1f}" if len(set(scores)) > 1 else ""
    return f"{statistics.fmean(scores):.1f}{spread}" if scores else ""


def _true_class(labeller: Labeller, question: Question) -> str | None:
    index = label_of(question.image)[question.y, question.x]
    return None if index == IGNORE else labeller.classes[index]


@lru_cache(1)
def _candidates(pool: Pool) -> Points:
    return pool.candidates(len(pool.taught))


def _at_random(labeller: Labeller, rng: np.random.Generator) -> Question:
    """Among the points that `ask` chooses from, which are uniformly random."""
    points = _candidates(labeller.loop.pool)
    row = rng.integers(len(points.xy))
    number = int(points.image[row])
    (x, y) = points.xy[row].tolist()
    return Question("train", labeller.images[number], x, y, 0, number)


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--arms", nargs="+", default=[*ARMS, "estimate"], help="estimate needs chosen")
    parser.add_argument("--seeds", nargs="*", type=int, default=[0, 1, 2])
    parser.add_argument("--starts", type=Path, default=Path("runs/adapt_study/quick"))
    arguments = parser.parse_args()
    for pair in arguments.only or sorted(each.parent.name for each in arguments.pairs.glob("*/source")):
        done = recorded(arguments.results).get("chosen", {}).get(pair, {})
        if seeds := [seed for seed in arguments.seeds if str(seed) not in done]:
            study(
                arguments.pairs / pair,
                arguments.starts / pair / "0",
                arguments.arms,
                seeds,
                arguments.results,
            )
    print(tables(recorded(arguments.results)))


if __name__ == "__main__":
    main()
