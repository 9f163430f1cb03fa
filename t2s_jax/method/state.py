"""All that changes during a run, or that a run needs in order to resume."""

import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from t2s_jax.augment.translation import engine_shapes
from t2s_jax.losses.own import LOSSES
from t2s_jax.losses.pseudo_labels import PSEUDO_LABELS
from t2s_jax.method.method import Method
from t2s_jax.models.network import Variables, variable_shapes
from t2s_jax.weights.convert import overlay, select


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
    parts: dict[str, Any] = {}
    """`pseudo_labels`, if the rule for those has a running state."""


def new_state(
    student: Variables, frozen: dict[str, Any], seed: int, parts: dict[str, Any] | None = None
) -> TrainState:
    """On the host. No two leaves share memory, since the step is given each to overwrite."""
    student = {"batch_stats": {}} | student  # a network may have none
    student, teacher, frozen = (jax.tree.map(np.array, tree) for tree in (student, student, frozen))
    mu, nu = (jax.tree.map(np.zeros_like, student["params"]) for _ in range(2))
    adam = optax.ScaleByAdamState(np.int32(0), mu, nu)
    parts = jax.tree.map(np.array, parts or {})
    return TrainState(
        np.int32(0), np.int32(seed), student, teacher, adam, frozen, np.int32(0), np.int32(0), parts
    )


def first_parts(method: Method) -> dict[str, Any]:
    first_state = PSEUDO_LABELS[method.config.self_training.label_by].first_state
    return {"pseudo_labels": first_state(method.config)} if first_state and method.terms.labels_target else {}


def own_loss_params(method: Method) -> Variables:
    """The first parameters of the losses that have some. They are a part of the student."""
    params = {}
    for name in method.terms.own:
        if first_params := LOSSES[name].first_params:
            key = jax.random.fold_in(jax.random.key(method.config.seed), np.uint32(zlib.crc32(name.encode())))
            params[name] = first_params(key, method.config)
    return {"params": {"losses": params}} if params else {}


def state_shapes(method: Method) -> TrainState:
    variables: Variables = {"batch_stats": {}} | overlay(
        variable_shapes(method.model), jax.eval_shape(lambda: own_loss_params(method))
    )
    frozen = {}
    if method.terms.feature_distance:
        frozen["encoder"] = select(variables, "encoder")
    if engines := engine_shapes(method.terms.engines):
        frozen["engines"] = engines
    count: Any = jax.ShapeDtypeStruct((), np.int32)
    adam = optax.ScaleByAdamState(count, variables["params"], variables["params"])
    return TrainState(
        count,
        count,
        variables,
        variables,
        adam,
        frozen,
        count,
        count,
        jax.eval_shape(lambda: first_parts(method)),
    )
