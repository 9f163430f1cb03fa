"""The product's step and its parts, ready to be timed, on random weights and images."""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.timing import Job
from t2s_jax.augment.translation import translate
from t2s_jax.config import load_config
from t2s_jax.config.terms import batch_contents
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.diagnostics.flops import product_flops
from t2s_jax.diagnostics.stand_ins import random_weights
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.losses.pull import Pixels, class_weights, pull_loss
from t2s_jax.method.method import Method
from t2s_jax.method.state import new_state
from t2s_jax.models.layers import INFER
from t2s_jax.models.network import Network, Variables, variable_shapes
from t2s_jax.ops import hardware
from t2s_jax.runtime import host_memory, process
from t2s_jax.runtime.devices import Devices
from t2s_jax.training.compiling import trace_step
from t2s_jax.weights.convert import select


def method_with(changes: dict[str, Any]) -> Method:
    process.tune_for_cpu()
    return Method.of(load_config("gta2cs_mitb5", {"precision": "float32"} | changes))


def random_variables(method: Method) -> Variables:
    return random_weights(variable_shapes(method.model))


def random_batch(method: Method) -> Batch:
    """Its labels are squares of 64 pixels, so that L_fd finds things."""
    config = method.config
    rng = np.random.default_rng(0)
    fields = {
        name: rng.integers(0, 256, (config.batch_size, *field.shape)).astype(field.dtype)
        for name, field in batch_contents(config).fields().items()
    }
    squares = fields["source_label"][:, ::64, ::64] % method.class_count
    return Batch(**fields)._replace(source_label=squares.repeat(64, 1).repeat(64, 2))


def step(changes: dict[str, Any]) -> Job:
    method = method_with(changes)
    start = time.perf_counter()
    devices = Devices(method.config.batch_size)
    traced = trace_step(method, devices)
    compiled = traced.lower().compile()
    figures = {"compile_seconds": time.perf_counter() - start, "tflop": product_flops(traced.jaxpr) / 1e12}
    student = random_variables(method)
    state = devices.replicate(new_state(student, {"encoder": select(student, "encoder")}, 0))
    del student
    batch = next(devices.feed([random_batch(method)]))
    jax.block_until_ready(state)
    host_memory.release()

    def take_step() -> None:
        nonlocal state
        state, _ = jax.block_until_ready(compiled(state, batch))
        assert state.skipped_steps == 0

    return Job(take_step, figures, compiled)


def inference(changes: dict[str, Any]) -> Job:
    method = method_with(changes)
    segmenter = Segmenter(method.config, random_variables(method))
    image = np.random.default_rng(0).integers(0, 256, (512, 1024, 3), np.uint8)
    return Job(lambda: segmenter.segment(image), {})


def features() -> Job:
    method = method_with({"model.encoder": "dinov2_small"})
    variables = jax.device_put(select(random_variables(method), "encoder"))
    encode = hardware.jit(partial(method.model.apply, mode=INFER, method=Network.encode))
    image = np.random.default_rng(0).integers(0, 256, (1, 518, 518, 3), np.uint8)
    return Job(lambda: jax.block_until_ready(encode(variables, image)), {})


def pull_without_networks() -> Job:
    """FDA, the class weights, the prototypes, both samplers, and the loss with its gradient."""
    method = method_with({})
    key = jax.random.key(0)

    def work(features: jax.Array, confidence: jax.Array, batch: Batch) -> Any:
        label = batch.source_label
        weights = class_weights(batch.source_label, confidence, 19)
        keys = Pixels.on_grid(features[1], label), Pixels.on_grid(features[2], label, confidence)
        gradient = jax.grad(lambda x: pull_loss(key, Pixels.on_grid(x, label), *keys, weights))(features[0])
        return gradient, translate(key, batch, ["fda"], method.config.translation, {})

    features, confidence = (jax.random.uniform(key, s) for s in ((3, 2, 128, 128, 256), (2, 512, 512)))
    compiled = hardware.jit(work)
    batch = random_batch(method)
    return Job(lambda: jax.block_until_ready(compiled(features, confidence, batch)), {})


def matrix_product() -> Job:
    x = jnp.ones((2048, 2048))
    return Job(lambda: (x @ x).block_until_ready(), {"tflop": 2 * 2048**3 / 1e12})
