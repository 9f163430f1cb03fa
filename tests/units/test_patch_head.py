"""The `patch` decoder's overlap and smoothing."""

import cv2
import jax
import numpy as np
import pytest

from t2s_jax.models.layers import INFER
from t2s_jax.models.patch_head import PatchHead
from t2s_jax.ops.guided import guided_filter


@pytest.mark.parametrize("upsampling", [2, 4, 7])
def test_cells_that_disagree_leave_no_step_between_them(upsampling):
    features = np.random.RandomState(0).normal(size=(1, 3, 5, 8)).astype("f4")

    def logits(overlap):
        head = PatchHead(1, 6, upsampling=upsampling, overlap=overlap)
        variables = head.init(jax.random.key(0), [features], (), INFER)
        classifier = variables["params"]["classifier"]
        classifier["kernel"] = np.ones(classifier["kernel"].shape)  # so that each cell predicts one value
        return np.asarray(head.apply(variables, [features], (), INFER).logits[0, ..., 0])

    cells = logits(overlap=False)[::upsampling, ::upsampling]
    expected = cv2.resize(cells, None, fx=upsampling, fy=upsampling, interpolation=cv2.INTER_LINEAR)
    np.testing.assert_allclose(logits(overlap=True), expected, atol=1e-5)


def test_smoothing_removes_noise_and_keeps_the_images_edge():
    rng = np.random.RandomState(0)
    side = np.tile(np.arange(64) >= 29, (48, 1))[None, ..., None]
    image = np.where(side, (200, 40, 90), (30, 60, 90)).astype("f4")
    clean = 4 * side.astype("f4")
    noisy = clean + rng.normal(size=clean.shape).astype("f4")
    assert np.abs(guided_filter(noisy, image, 6) - clean).max() < 0.5 < np.abs(noisy - clean).mean()
