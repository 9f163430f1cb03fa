"""The checks of `doctor`: this machine's results against stored numbers, and against each other."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from t2s_jax.diagnostics import probe
from t2s_jax.ops import attention
from t2s_jax.ops.hardware import current, products_for


class Check(NamedTuple):
    name: str
    tolerance: float
    measure: Callable[[], float]


def difference(actual: Any, expected: Any) -> float:
    """The largest difference over the largest value."""
    actual = np.asarray(actual, float)
    expected = np.asarray(expected, float)
    return float(np.abs(actual - expected).max() / np.abs(expected).max())


def _distance(actual: np.ndarray, expected: np.ndarray) -> float:
    return float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))


def _of_most_steps(errors: Iterable[list[float]]) -> float:
    """The median of each step's largest error.

    Rounding tips a ReLU or a pseudo-label now and then, which spoils that one step. A fault spoils them all.
    """
    return float(np.median([np.max(each) for each in errors]))


class Examination:
    def __init__(self) -> None:
        self.stored = json.loads(Path(__file__).with_name("probe.json").read_text())
        self.steps = cache(probe.take_steps)
        self.device_count = max(n for n in (1, 2, 4, 8) if n <= jax.local_device_count())

    def checks(self) -> Iterator[Check]:
        yield Check(
            "forward pass in float32", 1e-4, lambda: difference(probe.forward(), self.stored["logits"])
        )
        yield Check("training steps in float32", 2e-3, self._against_stored)
        yield Check("bfloat16 against float32", 2e-2, self._bfloat16)
        dtype = current().activation_dtype(current().compute_dtype("auto"))
        yield Check(
            "fused attention against plain",
            3e-2 if dtype == jnp.bfloat16 else 1e-4,
            partial(_attention, dtype),
        )
        if self.device_count > 1:
            name = f"{self.device_count} devices against one"
            yield Check(name, 2e-3, self._several_devices)

    def seconds_a_step(self) -> float:
        return self.steps(str(current().compute_dtype("auto")), 1).seconds

    def _against_stored(self) -> float:
        numbers = self.steps("float32", 1).numbers()
        return _of_most_steps(
            [difference(rows[step], self.stored[name][step]) for name, rows in numbers.items()]
            for step in range(probe.STEPS)
        )

    def _several_devices(self) -> float:
        """The losses, and each tensor's gradient as a vector, so that a small one cannot hide a fault."""
        several = self.steps("float32", self.device_count)
        one = self.steps("float32", 1)
        return _of_most_steps(
            [
                difference(several.losses[step], one.losses[step]),
                *(_distance(several.gradients[step][name], x) for name, x in one.gradients[step].items()),
            ]
            for step in range(probe.STEPS)
        )

    def _bfloat16(self) -> float:
        """The losses' difference, or 1 less the gradients' cosine if that is larger."""
        rough = self.steps("bfloat16", 1)
        exact = self.steps("float32", 1)
        a, b = (np.concatenate([x.ravel() for x in each.gradient.values()]) for each in (rough, exact))
        return float(
            np.max(
                [difference(rough.losses, exact.losses), 1 - a @ b / np.linalg.norm(a) / np.linalg.norm(b)]
            )
        )


def _attention(dtype: jnp.dtype) -> float:
    """The result and its gradients, for MiT's even lengths and DINOv2's odd ones, against NumPy's.

    Under `vmap`, as a step runs it, which ends in the same kernels as without.
    """
    rng = np.random.RandomState(0)
    errors = []
    for queries, keys in ((1024, 256), (1091, 1091)):
        q, k, v, grad = (
            jnp.asarray(rng.randn(2, 2, n, 2, 64), dtype) for n in (queries, keys, keys, queries)
        )

        def fused(q: Any, k: Any, v: Any, grad: Any) -> Any:
            with products_for(dtype):
                result, backward = jax.vjp(attention.attention, q, k, v)
                return result, *backward(grad)

        plain = _plain_attention(*(np.asarray(x, float).swapaxes(2, 3) for x in (q, k, v, grad)))
        errors += [
            difference(x.swapaxes(2, 3), y)
            for x, y in zip(jax.jit(jax.vmap(fused))(q, k, v, grad), plain, strict=True)
        ]
    return float(np.max(errors))


def _plain_attention(*inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    q, k, v, grad = inputs
    weights = softmax(q @ k.mT / q.shape[-1] ** 0.5, -1)
    pulls = grad @ v.mT
    scores = weights * (pulls - (pulls * weights).sum(-1, keepdims=True)) / q.shape[-1] ** 0.5
    return weights @ v, scores @ k, scores.mT @ q, weights.mT @ grad
