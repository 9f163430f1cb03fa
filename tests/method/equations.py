"""The paper's losses, written again in NumPy."""

import numpy as np
from scipy.special import log_softmax, logsumexp, softmax

from t2s_jax.models.layers import TEACH
from t2s_jax.models.network import Network
from t2s_jax.ops.resize import resize_bilinear


def unit(x):
    return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-30)


class Equations:
    """What the step should have computed. Only the networks are the product's."""

    stride = 4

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
        output, _ = self.seen.method.run(Network.__call__, network, image * 1.0, TEACH)
        return np.asarray(resize_bilinear(output.logits, image.shape[1:3]), float)

    def features(self, network, image):
        return self.seen.method.run(Network.project, network, image * 1.0, TEACH)[0]

    def pixels(self, network, domain):
        features = self.features(network, self.images[domain])
        return np.asarray(features, float).reshape(-1, 8), self.labels[domain][
            :, :: self.stride, :: self.stride
        ].ravel()

    def cross_entropy(self, image, label, weight):
        each = np.take_along_axis(log_softmax(self.logits(self.student, image), -1), label[..., None], -1)
        return -(each[..., 0] * weight).mean()

    def dice(self, images, labels):
        def of_class(chance, is_class):
            smoothing = 0.005 * chance.size
            return 1 - (2 * chance[is_class].sum() + smoothing) / (chance.sum() + is_class.sum() + smoothing)

        crops = zip(softmax(self.logits(self.student, images), -1), labels, strict=True)
        return np.mean([np.mean([of_class(x[..., c], y == c) for c in np.unique(y)]) for x, y in crops])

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
            confidence = self.confidence[:, :: self.stride, :: self.stride].ravel()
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
        }[settings.reduction.replace("auto", "sum")]
