"""HRDA with the pull loss: the step's losses against the equations, with HRDA's geometry in NumPy."""

import cv2
import numpy as np
import pytest
from scipy.special import expit, log_softmax

from t2s_jax.method.draws import draw_step
from t2s_jax.models.layers import TEACH
from t2s_jax.models.network import Network
from tests.method.equations import Equations
from tests.method.micro import watch_step

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("true_float32")]

CROP, DETAIL, STRIDE = 64, 32, 4


def resized(maps, side):
    return np.stack([cv2.resize(np.asarray(each, float), (side, side)) for each in maps])


def entropy(logits, label, weight):
    each = np.take_along_axis(log_softmax(resized(logits, label.shape[1]), -1), label[..., None], -1)
    return -(each[..., 0] * weight).mean()


class HrdaEquations(Equations):
    stride = 2 * STRIDE  # the projector sees the context alone

    def plain(self, network, image, part):
        """The same weights, in a network that knows nothing of HRDA."""
        return self.seen.method.model.clone(attention=None).apply(
            network, np.float32(image), TEACH, method=part, mutable=["batch_stats"]
        )[0]

    def features(self, network, image):
        return self.plain(network, resized(image, DETAIL), Network.project)

    def fused(self, network, image, detail, seen):
        """`detail` and `seen`, which is 1 where there is some, cover the crop at the decoder's stride."""
        context = self.plain(network, resized(image, DETAIL), Network.__call__)
        head = {kind: tree["attention"] for kind, tree in network.items()}
        attention, _ = self.seen.method.model.attention.apply(
            head, context.stages, (8, 8), TEACH, mutable=["batch_stats"]
        )
        a = expit(np.asarray(attention.logits)) * seen[::2, ::2, None]
        return resized((1 - a) * context.logits, 16) + resized(a, 16) * detail

    def logits(self, network, image):
        corners = [(y, x) for y in (0, 16, 32) for x in (0, 16, 32)]
        windows = np.concatenate([image[:, y : y + DETAIL, x : x + DETAIL] for y, x in corners])
        parts = np.split(np.asarray(self.plain(network, windows, Network.__call__).logits), 9)
        total, count = np.zeros((2, len(image), 16, 16, self.count))
        for (y, x), part in zip(corners, parts, strict=True):
            total[:, y // 4 : y // 4 + 8, x // 4 : x // 4 + 8] += part
            count[:, y // 4 : y // 4 + 8, x // 4 : x // 4 + 8] += 1
        return resized(self.fused(network, image, total / count, np.ones((16, 16))), CROP)

    def cross_entropy(self, image, label, weight, corner):
        window, small = (
            (slice(None), *(slice(at // stride, (at + DETAIL) // stride) for at in corner))
            for stride in (1, STRIDE)
        )
        detail = self.plain(self.student, image[window], Network.__call__).logits
        placed, seen = np.zeros((len(image), 16, 16, self.count)), np.zeros((16, 16))
        placed[small], seen[small[1:]] = detail, 1
        whole = entropy(self.fused(self.student, image, placed, seen), label, weight)
        return 0.9 * whole + 0.1 * entropy(detail, label[window], weight[window])


def _corners(seen):
    return np.array(draw_step(seen.method, seen.before.seed, seen.before.step, seen.batch).corners)


def test_hrda_with_the_pull_loss_computes_the_equations():
    no_noise = {"model.dropout": 0, "augment.jitter_probability": 0, "augment.blur_probability": 0}
    seen = watch_step({"model.hrda": True, "crop_size": CROP} | no_noise)
    batch, equations, corners = seen.batch, HrdaEquations(seen), _corners(seen)
    assert corners.any()
    pasted = (seen.views["target"].image == batch.source).all(-1)
    mixed = (
        np.where(pasted[..., None], batch.source, batch.target),
        np.where(pasted, batch.source_label, equations.labels["target"]),
        np.where(pasted, 1, equations.target_weight()),
    )
    expected = {
        "loss/source": equations.cross_entropy(
            batch.source, batch.source_label, np.ones(pasted.shape), corners[0]
        ),
        "loss/target": equations.cross_entropy(*mixed, corners[1]),
        "loss/pull": equations.pull(),
    }
    expected["loss/total"] = np.dot(list(expected.values()), (1, 1, 0.1))
    assert {name: seen.metrics[name] for name in expected} == pytest.approx(expected, rel=1e-4)
