"""bfloat16 and recomputation leave the gradients as they are in plain float32."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.config.loading import with_changes
from t2s_jax.diagnostics.flops import product_flops
from t2s_jax.losses.cross_entropy import cross_entropy
from t2s_jax.losses.pseudo_labels import pseudo_labels
from t2s_jax.losses.pull import Pixels, PullSettings, pull_loss
from t2s_jax.method.method import Method
from t2s_jax.models.layers import INFER, TEACH
from t2s_jax.models.network import Network, build_model, variable_shapes
from t2s_jax.ops import hardware
from t2s_jax.weights.convert import from_tensors, to_tensors
from t2s_jax.workdir.load import open_trained
from tests.method.micro import first_batch
from tests.reference import formula
from tests.support import STORED_RUN, error

pytestmark = pytest.mark.slow
IMAGES, LABELS = map(np.stack, zip(*(formula.scene(name, 64, 64) for name in "ab"), strict=True))


def mit_b0(**changes):
    """With a narrow decoder: in bfloat16 a CPU takes minutes over the usual one."""
    return Method.of(
        load_config("gta2cs_source_only", {"model.encoder": "mit_b0", "model.decoder_width": 32} | changes)
    )


def gradients_and_flops(method):
    shapes = variable_shapes(method.model)
    names = to_tensors(jax.tree.map(lambda x: np.empty(x.shape, bool), shapes), "mit")
    variables = from_tensors({k: formula.tensor(k, x.shape, "") for k, x in names.items()}, shapes, "mit", "")

    def loss(params):
        output, _ = method.run(Network.__call__, variables | {"params": params}, IMAGES * 1.0, TEACH)
        return cross_entropy(output.logits, LABELS, 1)

    with hardware.products_for(method.model.dtype):
        traced = jax.jit(jax.grad(loss)).trace(variables["params"])
        grads = traced.lower().compile()(variables["params"])
    return {part: np.concatenate(jax.tree.leaves(x), None) for part, x in grads.items()}, product_flops(
        traced.jaxpr
    )


def cosines(first, second):
    return [first[k] @ second[k] / np.linalg.norm(first[k]) / np.linalg.norm(second[k]) for k in first]


def test_bfloat16():
    exact, _ = gradients_and_flops(mit_b0(precision="float32"))
    for assumed in (hardware.cpu(set()), hardware.Hardware("gpu")):
        with hardware.assuming(assumed):
            found = cosines(gradients_and_flops(mit_b0(precision="bfloat16"))[0], exact)
        assert all(0.99 <= cosine < 1 - 1e-6 for cosine in found), (assumed, found)


def test_remat_computes_the_blocks_again_for_the_same_gradient():
    def of_one_stage(remat):
        method = mit_b0(precision="float32", remat=remat)
        encoder = method.model.encoder.clone(depths=(2,), widths=(32,), heads=(1,))
        return gradients_and_flops(replace(method, model=method.model.clone(encoder=encoder)))

    (plain, fewer), (recomputed, more) = of_one_stage(False), of_one_stage(True)
    assert min(cosines(recomputed, plain)) > 0.9999 and more > 1.05 * fewer


def test_the_pull_loss_loses_little_in_bfloat16():
    """Its draws follow the pseudo-labels, so with others it may differ as much as with another key."""
    config, variables, *_ = open_trained(STORED_RUN)
    batch = first_batch(config)

    def pixels_in(precision):
        model = build_model(with_changes(config, {"precision": precision}))

        def pixels(variables):
            images = (batch.source.astype("f4"), batch.target.astype("f4"))
            source, target = (model.apply(variables, x, INFER, method=Network.project) for x in images)
            pseudo = pseudo_labels(model.apply(variables, images[1], INFER).logits, batch.target_inside)
            return Pixels.on_grid(source, batch.source_label), Pixels.on_grid(target, *pseudo)

        with hardware.assuming(hardware.Hardware("gpu")):
            return jax.jit(pixels)(variables)

    @jax.jit
    def by_key(source, target):
        keys = jax.random.split(jax.random.key(0), 32)
        settings = PullSettings(queries=16, negatives=64)
        return jax.vmap(lambda key: pull_loss(key, source, source, target, np.ones(7), settings))(keys)

    source, target = pixels_in("float32")
    rounded_source, rounded_target = pixels_in("bfloat16")
    assert rounded_source.features.dtype == "bfloat16"
    exact = by_key(source, target)
    same_draws = by_key(rounded_source, target._replace(features=rounded_target.features))
    assert error(same_draws, exact) < 0.01
