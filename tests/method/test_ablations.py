"""Each of the paper's variations: the step's losses against the equations, written again in NumPy."""

import numpy as np
import pytest
from scipy.special import log_softmax, logsumexp, softmax

from t2s_jax import fda
from t2s_jax.constants import MEAN
from t2s_jax.models.layers import TEACH
from t2s_jax.models.segmentor import Segmentor
from t2s_jax.ops.resize import resize_bilinear
from tests.method.micro import watch_step
from tests.support import error

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("true_float32")]

# Several values change at once, since each step must be compiled. The checks read every one.
VARIATIONS = {
    "the full method": {},
    "source, source, source; neither sampler; jitter": {
        "pull.queries_from": "source",
        "pull.balance_queries": False,
        "pull.equalise_negatives": False,
        "pull.negatives": 64,
        "pull.reduction": "class_mean",
    },
    "source, source, target; DRW on L_target": {
        "pull.queries_from": "source",
        "pull.positives_from": "target",
        "pull.reweight": False,
        "self_training.reweight": True,
        "self_training.weight": 0.7,
    },
    "source, source, pseudo; MSE; a GAN's images": {
        "pull.queries_from": "source",
        "pull.positives_from": "pseudo_target",
        "pull.objective": "mse",
        "translation.engines": "folder",
        "translation.folder": "demo",
    },
    "pseudo, pseudo, source; other numbers; blur": {
        "source_loss.images": "pseudo_target",
        "translation.engines": "blur",
        "pull.weight": 0.5,
        "pull.temperature": 0.02,
        "pull.reweight_power": 2,
        "pull.percentile": 10,
        "pull.queries": 7,
        "pull.negatives": 20,
    },
    "source, target, source; the printed sum; a ramp": {
        "pull.queries_from": "target",
        "pull.reduction": "sum",
        "pull.start_step": 4,
        "pull.ramp_steps": 8,
    },
    "pseudo, no pull; MIC": {
        "source_loss.images": "pseudo_target",
        "pull.weight": 0,
        "translation.engines": "jitter",
        "masking.weight": 0.3,
        "masking.images": "both",
    },
    "generalisation": {"generalisation": True, "self_training.weight": 0, "translation.engines": "cartoon"},
}


def unit(x):
    return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-30)


class Equations:
    """What the step should have computed. Only the networks are the product's."""

    def __init__(self, seen):
        self.seen, self.config, self.count = seen, seen.config, len(seen.config.classes)
        self.student, self.teacher = seen.before.student, seen.after.teacher
        self.images = seen.images | {"target": seen.batch.target}
        self.labels = dict.fromkeys(("source", "pseudo_target"), seen.batch.source_label)
        self.class_weights = np.full(self.count, 1 / self.count)
        if seen.batch.target is not None:
            probability = softmax(self.logits(self.teacher, seen.batch.target), -1)
            self.labels["target"], self.confidence = probability.argmax(-1), probability.max(-1)
            members = [self.confidence[self.labels["target"] == c] for c in range(self.count)]
            doubt = np.array([1 - each.mean() if each.size else np.nan for each in members])
            weights = np.nan_to_num(doubt / np.nanmax(doubt), nan=1) ** self.config.pull.reweight_power
            self.class_weights = weights / weights.sum()

    def logits(self, network, image):
        output, _ = self.seen.method.run(Segmentor.__call__, network, image * 1.0, TEACH)
        return np.asarray(resize_bilinear(output.logits, image.shape[1:3]), float)

    def pixels(self, network, domain):
        features, _ = self.seen.method.run(Segmentor.project, network, self.images[domain] * 1.0, TEACH)
        return np.asarray(features, float).reshape(-1, 8), self.labels[domain][:, ::4, ::4].ravel()

    def cross_entropy(self, image, label, weight):
        each = np.take_along_axis(log_softmax(self.logits(self.student, image), -1), label[..., None], -1)
        return -(each[..., 0] * weight).mean()

    def target_weight(self):
        share = (self.confidence >= self.config.self_training.threshold).mean((1, 2), keepdims=True)
        assert share.min() > 0 and share.max() < 1
        return share * np.ones_like(self.confidence)

    def pull(self):
        settings, draw = self.config.pull, self.seen.draw
        queries, query_label = self.pixels(self.student, settings.queries_from)
        positives, positive_label = self.pixels(self.teacher, settings.positives_from)
        keys, key_label = self.pixels(self.teacher, "source")
        source_count, allowed = len(keys), np.ones(len(keys), bool)
        if not self.config.generalisation:
            confidence = self.confidence[:, ::4, ::4].ravel()
            allowed = np.append(allowed, confidence < np.percentile(confidence, settings.percentile))
            keys, key_label = map(
                np.concatenate, zip((keys, key_label), self.pixels(self.teacher, "target"), strict=True)
            )

        losses = {}
        for c, index, in_use, negative in zip(*draw, strict=True):
            assert len(negative) == settings.negatives and (query_label[index[in_use]] == c).all()
            if in_use.any() and c in positive_label:
                assert allowed[negative].all() and c not in key_label[negative]
                query, key = unit(queries[index[in_use]]), unit(positives[positive_label == c].mean(0))
                scores = query @ np.vstack([key, unit(keys[negative])]).T / settings.temperature
                infonce, mse = logsumexp(scores, 1) - scores[:, 0], np.square(query - key).sum(1)
                losses.setdefault(c, []).extend(infonce if settings.objective == "infonce" else mse)

        for c, each in losses.items():
            balanced = np.ceil(self.count * (query_label == c).mean() * settings.queries)
            assert len(each) == (balanced if settings.balance_queries else settings.queries)
        from_source = (draw.negative_index[draw.in_use.any(1)] < source_count).mean(1)
        assert (from_source == 0.5).all() == (settings.equalise_negatives and not self.config.generalisation)

        weights = (self.class_weights if settings.reweight else np.full(self.count, 1 / self.count))[
            list(losses)
        ]
        sums, counts = (np.array([f(each) for each in losses.values()]) for f in (sum, len))
        return {
            "mean": weights @ sums / (weights @ counts),
            "class_mean": weights @ (sums / counts) / weights.sum(),
            "sum": weights @ sums / self.count,
        }[settings.reduction]


@pytest.mark.parametrize("name", VARIATIONS)
def test_the_step_computes_the_equations(name):
    seen = watch_step(VARIATIONS[name] | {"augment.jitter_probability": 0, "augment.blur_probability": 0})
    config, batch, equations = seen.config, seen.batch, Equations(seen)
    terms = {
        "source": (1, equations.cross_entropy(seen.images[config.source_loss.images], batch.source_label, 1))
    }

    if config.self_training.weight:
        pseudo_label, weight = equations.labels["target"], equations.target_weight()
        if config.self_training.reweight:
            weight = weight * equations.count * equations.class_weights[pseudo_label]
        pasted = (seen.views["target"].image == batch.source).all(-1)
        assert 0 < pasted.mean() < 1
        image = np.where(pasted[..., None], batch.source, batch.target)
        mixed = image, np.where(pasted, batch.source_label, pseudo_label), np.where(pasted, 1, weight)
        terms["target"] = config.self_training.weight, equations.cross_entropy(*mixed)
    if config.masking.weight:
        hidden = (seen.views["masked"].image == np.float32(MEAN)).all(-1, keepdims=True)
        assert 0.4 < hidden.mean() < 0.9
        image = np.where(hidden, MEAN, [batch.source[0], batch.target[1]])
        label, weight = (
            np.stack([batch.source_label[0], pseudo_label[1]]),
            [np.ones_like(weight[0]), weight[1]],
        )
        terms["masked"] = config.masking.weight, equations.cross_entropy(image, label, weight)
    if config.pull.weight:
        terms["pull"] = config.pull.weight * (2 / 8 if config.pull.ramp_steps else 1), equations.pull()

    expected = {f"loss/{term}": value for term, (_, value) in terms.items()}
    expected["loss/total"] = sum(weight * value for weight, value in terms.values())
    assert {k: v for k, v in seen.metrics.items() if k.startswith("loss/")} == pytest.approx(
        expected, rel=1e-4
    )

    if seen.method.terms.engines == ("fda",):
        whole = np.clip(fda(batch.canvas, batch.style), 0, 255)
        crops = [x[y : y + 32, left : left + 32] for x, (y, left) in zip(whole, batch.corner, strict=True)]
        assert error(seen.images["pseudo_target"], crops) < 1e-4
    elif seen.method.terms.engines == ("folder",):
        np.testing.assert_array_equal(seen.images["pseudo_target"], batch.translated)
    elif seen.method.terms.engines:
        assert (seen.images["pseudo_target"] != batch.source).any()
