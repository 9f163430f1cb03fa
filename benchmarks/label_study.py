"""`label` with simulated answers, from each pair's target labels. It resumes, and prints its table.

    python -m benchmarks.adapt_study PAIRS --arms quick
    python -m benchmarks.label_study PAIRS --arms chosen random

It starts from copies of the first command's workdirs, and scores what `save` returns on `val`.
"""

import json
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

import t2s_jax
from benchmarks.adapt_runs import pairs_in, parser_of, record, recorded, score_of, still_to_run
from t2s_jax.commands.tables import markdown_table
from t2s_jax.constants import IGNORE
from t2s_jax.evaluation.metrics import confusion_matrix, summarise
from t2s_jax.labelling.labeller import Labeller
from t2s_jax.labelling.loop import Question

ARMS = {"chosen": (25, 100, 300), "random": (300,), "a tenth wrong": (300,), "no source": (300,)}
"""Each is scored after so many answers."""


@cache
def label_of(image: Path) -> np.ndarray:
    return np.asarray(Image.open(image.parents[1] / "labels" / f"{image.stem}.png"))


def true_answer(question: Question, classes: tuple[str, ...]) -> str | None:
    index = label_of(question.image)[question.y, question.x]
    return None if index == IGNORE else classes[index]


def opened_copy(workdir: Path, folder: str, seed: int) -> Labeller:
    """Without `val`, which `save` would score."""
    shutil.copytree(workdir, copy := Path(folder, "run"), copy_function=_linked_if_large)
    return t2s_jax.label(copy, seed=seed, overrides={"val.name": "none", "val.root": "none"})


def teach(labeller: Labeller, arm: str, count: int, rng: np.random.Generator) -> None:
    classes = labeller.classes
    for _ in range(count):
        question = _at_random(labeller, rng) if arm == "random" else labeller.ask("train")
        name = true_answer(question, classes)
        if arm == "a tenth wrong" and rng.random() < 0.1:
            name = str(rng.choice([each for each in classes if each != name]))
        labeller.answer(question, name)


def confusion_on(folder: Path, segmenter: t2s_jax.Segmenter) -> np.ndarray:
    images = sorted((folder / "images").iterdir())
    masks = (segmenter.segment(np.asarray(Image.open(image).convert("RGB"))) for image in images)
    count = len(segmenter.classes)
    return np.sum(
        [confusion_matrix(label_of(x), mask, count) for x, mask in zip(images, masks, strict=True)], 0
    )


def curve(arm: str, pair: Path, seed: int, start: Path) -> Iterator[tuple[str, float]]:
    rng, done = np.random.default_rng(seed), 0
    with tempfile.TemporaryDirectory() as folder:
        if arm == "no source":
            classes = (pair / "target/classes.txt").read_text().splitlines()
            labeller = t2s_jax.label(
                pair / "target/images", classes=classes, workdir=Path(folder, "run"), seed=seed
            )
        else:
            labeller = opened_copy(start, folder, seed)
            yield "0", score_of(json.loads((start / "eval.json").read_text()))
        for count in ARMS[arm]:
            teach(labeller, arm, count - done, rng)
            done, segmenter = count, labeller.save()
            yield str(count), score_of(summarise(confusion_on(pair / "val", segmenter), segmenter.classes))


def table(results: dict[str, Any]) -> str:
    pairs = pairs_in(results)
    rows = [["", "answers", *pairs]]
    for arm, by_pair in results.items():
        for count in (0, *ARMS[arm]) if arm == "chosen" else ARMS[arm]:
            scores = [[run[str(count)] for run in by_pair.get(pair, {}).values()] for pair in pairs]
            rows.append([arm, str(count), *map(_cell, scores)])
    return markdown_table(rows)


def _cell(scores: list[float]) -> str:
    spread = f" ± {statistics.stdev(scores):.1f}" if len(scores) > 1 else ""
    return f"{statistics.fmean(scores):.1f}{spread}" if scores else ""


def _at_random(labeller: Labeller, rng: np.random.Generator) -> Question:
    """In the images that `ask` would draw from."""
    number = int(rng.choice(labeller.loop.pool.taught))
    image = labeller.images[number]
    y, x = rng.integers(label_of(image).shape).tolist()
    return Question("train", image, x, y, 0, number)


def _linked_if_large(origin: str, copy: str) -> None:
    Path(copy).symlink_to(Path(origin).resolve()) if "checkpoints" in origin else shutil.copy2(origin, copy)


def main() -> None:
    parser = parser_of(__file__, __doc__)
    parser.add_argument("--arms", nargs="*", choices=ARMS, default=list(ARMS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--starts", type=Path, default=Path("runs/adapt_study/quick"))
    arguments = parser.parse_args()
    for arm, pair, seed in still_to_run(arguments, arguments.arms):
        figures = dict(curve(arm, arguments.pairs / pair, seed, arguments.starts / pair / str(seed)))
        record(arguments.results, arm, pair, seed, figures)
    print(table(recorded(arguments.results)))


if __name__ == "__main__":
    main()
