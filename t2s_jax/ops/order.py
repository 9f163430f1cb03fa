"""Constraints on the order of work, without which the CPU's scheduler keeps large arrays for long."""

from collections.abc import Callable, Iterable

from jax import Array, lax

from t2s_jax.ops import hardware


def together(*arrays: Array) -> tuple[Array, ...]:
    """None of them is used before all are ready, and the same holds for their gradients."""
    return lax.optimization_barrier(arrays) if hardware.current().platform == "cpu" else arrays


def one_at_a_time(branches: Iterable[Callable[[Array], Array]], x: Array) -> list[Array]:
    """Each branch's result on `x`."""
    results = []
    for branch in branches:
        x, result = together(x, branch(x))
        results.append(result)
    return results
