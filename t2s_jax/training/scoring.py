"""Scores a network on `val`, with the images shared out over hosts and their devices."""

from typing import Any, NamedTuple

import jax
import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.gallery import evaluate
from t2s_jax.evaluation.inference import Segmenter
from t2s_jax.evaluation.metrics import summarise
from t2s_jax.evaluation.pictures import Row
from t2s_jax.training.devices import sum_over_hosts


class Score(NamedTuple):
    summary: dict[str, Any]
    """The content of eval.json."""
    confusion: np.ndarray
    rows: list[Row]


def score(segmenter: Segmenter, val: Dataset, step: int | None, source_pixels: np.ndarray | None) -> Score:
    mine = range(jax.process_index(), len(val), jax.process_count())
    confusion, rows = evaluate(segmenter, val, mine)
    confusion = sum_over_hosts(confusion)
    return Score({"step": step} | summarise(confusion, segmenter.classes, source_pixels), confusion, rows)
