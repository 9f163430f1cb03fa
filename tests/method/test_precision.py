"""bfloat16 and recomputation leave the gradients as they are in plain float32."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.diagnostics.flops import product_flops
from t2s_jax.losses.cross_entropy import cross_entropy
from t2s_jax.method.method import Method
from t2s_jax.models.layers import TEACH
from t2s_jax.models.network import Network, variable_shapes
from t2s_jax.ops import hardware
from t2s_jax.weights.convert import from_tensors, to_tensors
from tests.reference import formula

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
