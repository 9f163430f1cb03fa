"""All that changes during a run, or that a run needs in order to resume."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from t2s_jax.augment.translation import engine_shapes
from t2s_jax.method.method import Method
from t2s_jax.models.network import Variables, variable_shapes
from t2s_jax.weights.convert import select


class TrainState(NamedTuple):
    step: Any
    """Steps done."""
    seed: Any
    """Here and not in the program, so that runs with other seeds share one compilation."""
    student: Variables
    teacher: Variables
    optimizer: optax.ScaleByAdamState
    frozen: dict[str, Any]
    """`encoder`, for L_fd, and `engines`, the translation networks, where they are used."""
    bad_steps: Any
    """How many of the latest steps were skipped as non-finite."""
    skipped_steps: Any
    """How many were in all."""


def new_state(student: Variables, frozen: dict[str, Any], seed: int) -> TrainState:
    """On the host. No two leaves share memory, since the step is given each to overwrite."""
    student = {"batch_stats": {}} | student  # a network may have none
    student, teacher, frozen = (jax.tree.map(np.array, tree) for tree in (student, student, frozen))
    mu, nu = (jax.tree.map(np.zeros_like, student["params"]) for _ in range(2))
    adam = optax.ScaleByAdamState(np.int32(0), mu, nu)
    return TrainState(np.int32(0), np.int32(seed), student, teacher, adam, frozen, np.int32(0), np.int32(0))


def state_shapes(method: Method) -> TrainState:
    variables: Variables = {"batch_stats": {}} | variable_shapes(method.model)
    frozen = {}
    if method.terms.feature_distance:
        frozen["encoder"] = select(variables, "encoder")
    if engines := engine_shapes(method.terms.engines):
        frozen["engines"] = engines
    count: Any = jax.ShapeDtypeStruct((), np.int32)
    adam = optax.ScaleByAdamState(count, variables["params"], variables["params"])
    return TrainState(count, count, variables, variables, adam, frozen, count, count)
