"""How close the small model comes to its teacher, and how much faster it is."""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from t2s_jax.arithmetic import thinned
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.evaluate import score
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.labelling.answers import Answer
from t2s_jax.labelling.estimate import Frame, Tested, estimate_of
from t2s_jax.workdir.load import Trained

_TIMED_IMAGES = 3
_FRAME_IMAGES = 96
_FRAME_POINTS = 250
"""In each of those."""
_GOOD_AGREEMENT = 80
_GOOD_OF_A_CLASS = 75
"""An easy background lifts the mean over a poor object."""


def review(student: Trained, teacher: Segmenter, held_out: Dataset) -> dict[str, Any]:
    """The content of distillation.json. `held_out` has the teacher's masks."""
    small = Segmenter(student.config, student.variables)
    scores = score(small, held_out, student.step, None).summary
    images = [held_out[index].image for index in thinned(range(len(held_out)), _TIMED_IMAGES)]
    of_the_teacher = [name for name in scores["iou"] if name not in scores["absent_classes"]]
    return {
        "agreement": float(np.mean([scores["iou"][name] for name in of_the_teacher])),
        "agreement_by_class": {name: scores["iou"][name] for name in of_the_teacher},
        "held_out_images": len(held_out),
        "seconds_per_image": _seconds(small, images),
        "teacher_seconds_per_image": _seconds(teacher, images),
        "parameters": sum(leaf.size for leaf in jax.tree.leaves(student.variables["params"])),
    }


def estimate_by_test_points(
    small: Segmenter, target: Dataset, tests: Sequence[tuple[int, Answer]]
) -> dict[str, Any]:
    """As `Labeller.estimate`, of the small model."""
    by_image = defaultdict(list)
    for index, answer in tests:
        by_image[index].append(answer)
    sampled = thinned(range(len(target)), _FRAME_IMAGES)
    rng = np.random.default_rng(0)
    frame = []
    tested = []
    for index in sorted({*sampled, *by_image}):
        image = target[index].image
        logits = small.logits(image, zoom=1)
        stored = target.stored(index).image.shape[:2]
        for answer in by_image[index]:
            y, x = ((np.array(answer.points[0][::-1]) + 0.5) * image.shape[:2] / stored).astype(int)
            tested.append((softmax(logits[y, x]), [*small.classes, None].index(answer.name), answer.weight))
        if index in sampled:
            points = rng.choice(logits.reshape(-1, logits.shape[-1]), _FRAME_POINTS)
            frame += [(each, np.prod(stored, dtype=float), index) for each in softmax(points, -1)]
    probabilities, areas, images = map(np.array, zip(*frame, strict=True))
    return estimate_of(
        Frame(probabilities, areas, images, len(sampled) / len(target)),
        Tested(*map(np.array, zip(*tested, strict=True))),
        small.classes,
    )


def in_words(found: dict[str, Any]) -> str:
    by_class = found["agreement_by_class"]
    weakest = min(by_class, key=by_class.get)
    seconds = found["seconds_per_image"]
    teachers = found["teacher_seconds_per_image"]
    lines = [
        f"On {found['held_out_images']} images that it was not taught on, it agrees with its teacher by an "
        f"mIoU of {found['agreement']:.1f}.",
        *(f"  {name}: {iou:.1f}" for name, iou in by_class.items()),
        f"An image takes it {seconds:.3f} s, and the teacher {teachers:.3f} s: {teachers / seconds:.1f} "
        "times as long.",
    ]
    if (miou := found.get("estimate", {}).get("miou", {})).get("value") is not None:
        lines.append(
            f"By the test points, its mIoU is {miou['value']:.0f}, between {miou['low']:.0f} and "
            f"{miou['high']:.0f}."
        )
    if found["agreement"] < _GOOD_AGREEMENT or by_class[weakest] < _GOOD_OF_A_CLASS:
        lines.append(
            f"That agreement is poor, at least on {weakest}. More unlabelled images help most: give them "
            "as --images. Then try more --minutes."
        )
    return "\n".join(lines)


def _seconds(segmenter: Segmenter, images: list[np.ndarray]) -> float:
    """The least, since the first of a size compiles."""
    times = []
    for image in (images[0], *images):
        start = time.perf_counter()
        segmenter.segment(image, zoom=1)
        times.append(time.perf_counter() - start)
    return min(times)
