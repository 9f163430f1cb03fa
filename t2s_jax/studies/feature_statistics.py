"""The paper's measures of a feature space, as sums that take one image at a time."""

import numpy as np

SAMPLES_PER_CLASS = 256


def _unit(x: np.ndarray) -> np.ndarray:
    return x / np.maximum(np.linalg.norm(x, axis=-1, keepdims=True), 1e-30)


def _ratio(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return np.divide(total, count, out=np.full(total.shape, np.nan), where=count != 0)


class FeatureStatistics:
    """Give every image to `add`, and then each again to `add_discrimination`.

    Features are [N, D] and labels [N]. Results have a row for each class, NaN where it is absent.
    """

    def __init__(self, class_count: int, width: int) -> None:
        self._count, self._squares = np.zeros((2, class_count))
        self._sum = np.zeros((class_count, width))
        self._ratio_sum, self._ratio_count = np.zeros((2, class_count))
        self._rng = np.random.RandomState(0)
        self._tickets = [np.zeros(0)] * class_count
        self.samples = [np.zeros((0, width), np.float32)] * class_count
        """For each class, pixels drawn uniformly from all that were added."""

    def add(self, features: np.ndarray, label: np.ndarray) -> None:
        for index in np.unique(label[label < len(self._count)]):
            members = features[label == index]
            self._count[index] += len(members)
            self._sum[index] += members.sum(0, dtype=float)
            self._squares[index] += np.square(members, dtype=float).sum()
            # The lowest random tickets so far are a uniform sample.
            tickets = np.append(self._tickets[index], self._rng.rand(len(members)))
            lowest = np.argsort(tickets)[:SAMPLES_PER_CLASS]
            self._tickets[index] = tickets[lowest]
            self.samples[index] = np.concatenate([self.samples[index], members])[lowest]

    def add_discrimination(self, features: np.ndarray, label: np.ndarray) -> None:
        labelled = label < len(self._count)
        features = features[labelled]
        label = label[labelled]
        cosines = _unit(features) @ _unit(np.nan_to_num(self.means())).T
        own = cosines[np.arange(len(label)), label]
        others = cosines.sum(1) - own
        defined = np.abs(others) > 1e-12
        self._ratio_sum += np.bincount(label[defined], own[defined] / others[defined], len(self._count))
        self._ratio_count += np.bincount(label[defined], minlength=len(self._count))

    def means(self) -> np.ndarray:
        return _ratio(self._sum, self._count[:, None])

    def similarity(self, other: "FeatureStatistics") -> np.ndarray:
        """The cosine of each class's means in two domains."""
        return (_unit(self.means()) * _unit(other.means())).sum(-1)

    def class_centre_distance(self) -> np.ndarray:
        """CCD_i = mean_j (mean ‖x - μ_i‖² / ‖μ_i - μ_j‖²), over the other classes present."""
        means = self.means()
        spread = _ratio(self._squares, self._count) - np.square(means).sum(-1)
        apart = np.array([np.square(means - mean).sum(-1) for mean in means])
        others = np.nan_to_num(apart) > 0
        closeness = np.divide(1, apart, out=np.zeros_like(apart), where=others)
        return spread * _ratio(closeness.sum(1), others.sum(1))

    def pixel_discrimination_distance(self) -> np.ndarray:
        """PDD_i = 1 - mean_x (cos(x, μ_i) / Σ_j cos(x, μ_j)), over the other classes present."""
        return 1 - _ratio(self._ratio_sum, self._ratio_count)
