"""The smallest model, and a way to watch its step."""

from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np

from t2s_jax.config import load_config
from t2s_jax.datasets.batching.pipeline import stacked
from t2s_jax.losses import pull
from t2s_jax.method import step
from t2s_jax.method.method import Method
from t2s_jax.runtime.devices import Devices, to_host
from t2s_jax.training.compiling import jit_step
from t2s_jax.training.starting import starting_state
from tests.data.files import cropper_of
from tests.support import MICRO


def micro_method(changes=None):
    return Method.of(load_config(MICRO, changes))


def first_batch(config):
    examples = [cropper_of(config).example(number) for number in range(config.batch_size)]
    return stacked(examples)


def state_under_way(method):
    """At step 5, with a teacher that differs from the student and is often confident."""
    state, rng = starting_state(method), np.random.RandomState(0)
    student, teacher = (
        each | {"params": jax.tree.map(lambda x: x + 0.3 * rng.randn(*x.shape).astype("f4"), each["params"])}
        for each in (state.student, state.teacher)
    )
    return state._replace(step=np.int32(5), student=student, teacher=teacher)


def watch_step(changes=None):
    """Takes one real step, and gives what went into it, what passed through it and what came out."""
    method = micro_method(changes)
    seen = SimpleNamespace(method=method, config=method.config, batch=first_batch(method.config))
    seen.before = state_under_way(method)

    def watching(module, name, **picks):
        original = getattr(module, name)

        def call(*arguments):
            values = {key: arguments[index] for key, index in picks.items()}
            jax.debug.callback(lambda values: vars(seen).update(jax.tree.map(np.array, values)), values)
            return original(*arguments)

        return mock.patch.object(module, name, call)

    with (
        watching(step, "make_views", images=2, target=3),
        watching(step, "view_losses", views=2),
        watching(pull, "loss_of_draw", draw=0),
    ):
        seen.step = jit_step(method, Devices(1))
        seen.after, seen.metrics = to_host(seen.step(seen.before, seen.batch))
        jax.effects_barrier()
    return seen
