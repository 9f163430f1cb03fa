"""mIoU against scikit-learn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics

from t2s_jax.datasets.label_spaces import CLASSES
from t2s_jax.evaluation.metrics import confusion_matrix, summarise


@given(st.integers(0, 999), st.integers(2, 254))
def test_miou_over_several_images(seed, count):
    rng = np.random.RandomState(seed)
    labels, predictions = rng.randint(0, count, (2, 3, 8, 8)).astype(np.uint8)
    predictions[:, :3], labels[:, 6:] = labels[:, :3], 255
    confusion = sum(confusion_matrix(*pair, count) for pair in zip(labels, predictions, strict=True))
    counted = labels[labels != 255], predictions[labels != 255]
    np.testing.assert_array_equal(confusion, metrics.confusion_matrix(*counted, labels=range(count)))
    summary = summarise(confusion, [str(i) for i in range(count)])
    assert summary["miou"] == pytest.approx(100 * metrics.jaccard_score(*counted, average="macro"))
    assert sum(iou is not None for iou in summary["iou"].values()) == len(np.union1d(*counted))


def test_the_16_class_13_class_and_tail_means():
    confusion = np.diag(np.arange(1, 20)) + np.eye(19, k=1, dtype=int)
    summary = summarise(confusion, CLASSES, source_pixels=np.arange(19, 0, -1))
    iou = np.array(list(summary["iou"].values()))
    assert summary["miou_16"] == pytest.approx(np.delete(iou, [9, 14, 16]).mean())
    assert summary["miou_13"] == pytest.approx(np.delete(iou, [3, 4, 5, 9, 14, 16]).mean())
    assert (summary["miou_tail"], summary["tail_classes"]) == (
        pytest.approx(iou[10:].mean()),
        list(CLASSES[10:]),
    )
