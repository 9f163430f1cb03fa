"""The paper's analyses of one trained network, on the source and on `val`."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from t2s_jax.datasets.dataset import Dataset
from t2s_jax.evaluation.gallery import evaluate
from t2s_jax.evaluation.metrics import evenly_spaced, summarise
from t2s_jax.evaluation.scoring import scored_images, total_confusion
from t2s_jax.formats.sizes import resize_label
from t2s_jax.inference.pictures import Row
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.runtime.progress import Progress
from t2s_jax.studies.feature_statistics import FeatureStatistics

MEASURES = {"mean_similarity": "similarity", "mean_ccd": "CCD", "mean_pdd": "PDD"}
"""The keys of `measures_of` that tables show, and their titles."""


class Embedding(NamedTuple):
    points: np.ndarray
    """[N, 2]"""
    label: np.ndarray
    from_target: np.ndarray


class Analysis(NamedTuple):
    numbers: dict[str, Any]
    embedding: Embedding
    rows: list[Row]


def analyse(segmenter: Segmenter, source: Dataset, val: Dataset, most_images: int) -> Analysis:
    source_indices, val_indices = (evenly_spaced(range(len(d)), most_images) for d in (source, val))
    classes = segmenter.classes
    confusion, rows = evaluate(segmenter, val, val_indices)
    source_images = scored_images(_at_size_of(source, segmenter), source, source_indices)
    on_source = summarise(total_confusion(source_images, len(classes)), classes)
    spaces = feature_spaces(segmenter, source, val, most_images)
    numbers = summarise(confusion, classes) | {
        "source_miou": on_source["miou"],
        "source_iou": on_source["iou"],
        "images": {"source": len(source_indices), "val": len(val_indices)},
    }
    return Analysis(numbers | measures_of(*spaces, classes), _embed(*spaces), rows)


def feature_spaces(
    segmenter: Segmenter, source: Dataset, val: Dataset, most_images: int
) -> tuple[FeatureStatistics, FeatureStatistics]:
    source_indices, val_indices = (evenly_spaced(range(len(d)), most_images) for d in (source, val))
    on_source = _statistics(_at_size_of(source, segmenter), source, source_indices)
    on_val = _statistics(segmenter, val, val_indices)
    for features, label in _pixels(segmenter, val, val_indices):
        on_val.add_discrimination(features, label)
    return on_source, on_val


def measures_of(source: FeatureStatistics, val: FeatureStatistics, classes: Sequence[str]) -> dict[str, Any]:
    """Similarity, CCD and PDD: by class, and under `mean_<name>` over the classes that have one."""
    measures = {
        "similarity": val.similarity(source),
        "ccd": val.class_centre_distance(),
        "pdd": val.pixel_discrimination_distance(),
    }
    numbers: dict[str, Any] = {}
    for name, values in measures.items():
        known = np.isfinite(values)
        numbers[name] = {c: float(v) if ok else None for c, v, ok in zip(classes, values, known, strict=True)}
        numbers[f"mean_{name}"] = float(values[known].mean()) if known.any() else None
    return numbers


def _at_size_of(dataset: Dataset, segmenter: Segmenter) -> Segmenter:
    resized = copy(segmenter)
    resized.size = dataset.size
    return resized


def _pixels(
    segmenter: Segmenter, dataset: Dataset, indices: Sequence[int]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for index in Progress("features", len(indices), unit="image").track(indices):
        image, label = dataset[index]
        assert label is not None
        features = segmenter.features(image)
        yield (features.reshape(-1, features.shape[-1]), resize_label(label, features.shape[:2]).ravel())


def _statistics(segmenter: Segmenter, dataset: Dataset, indices: Sequence[int]) -> FeatureStatistics:
    statistics = None
    for features, label in _pixels(segmenter, dataset, indices):
        statistics = statistics or FeatureStatistics(len(segmenter.classes), features.shape[-1])
        statistics.add(features, label)
    assert statistics is not None
    return statistics


def _embed(source: FeatureStatistics, target: FeatureStatistics) -> Embedding:
    groups = [*source.samples, *target.samples]
    group = np.repeat(np.arange(len(groups)), [len(samples) for samples in groups])
    features = np.concatenate(groups)
    points = np.zeros((len(features), 2))
    if len(features) > 3 and np.ptp(features, axis=0).any():
        from sklearn.manifold import TSNE

        points = TSNE(perplexity=min(30, len(features) // 3), random_state=0).fit_transform(features)
    return Embedding(points, group % len(source.samples), group >= len(source.samples))
