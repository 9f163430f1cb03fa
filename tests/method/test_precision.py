"""bfloat16 and recomputation leave the gradients as they are in plain float32."""

import jax
import numpy as np
import pytest

from t2s_jax.config import load_config
from t2s_jax.losses.cross_entropy import cross_entropy
from t2s_jax.method.method import Method
from t2s_jax.models.layers import TEACH
from t2s_jax.models.network import Network, variable_shapes
from t2s_jax.ops import hardware
from t2s_jax.weights.convert import from_tensors
from tests.reference.formula import scene
from tests.support import state_dict

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("precision")]
IMAGES, LABELS = map(np.stack, zip(*(scene(name, 64, 64) for name in "ab"), strict=True))


def gradients(assumed, **changes):
    with hardware.assuming(assumed):
        method = Method.of(load_config("gta2cs_source_only", {"model.encoder": "mit_b0"} | changes))
        tensors = {k: v for k, v in state_dict("daformer_mit_b0").items() if "tracked" not in k}
        variables = from_tensors(tensors, variable_shapes(method.model), "mit", "the reference")

        def loss(params):
            output, _ = method.run(Network.__call__, variables | {"params": params}, IMAGES * 1.0, TEACH)
            return cross_entropy(output.logits, LABELS, 1)

        with hardware.products_for(method.model.dtype):
            grads = jax.jit(jax.grad(loss))(variables["params"])
    return {part: np.concatenate([np.ravel(x) for x in jax.tree.leaves(grads[part])]) for part in grads}


@pytest.fixture(scope="module")
def exact():
    return gradients(hardware.current(), precision="float32")


def cosines(first, second):
    return {k: first[k] @ second[k] / np.linalg.norm(first[k]) / np.linalg.norm(second[k]) for k in first}


@pytest.mark.parametrize(
    "assumed", [hardware.cpu(set()), hardware.PORTABLE], ids=["a CPU's", "an accelerator's"]
)
def test_bfloat16(assumed, exact):
    found = cosines(gradients(assumed, precision="bfloat16"), exact)
    print(found)
    assert all(0.99 <= cosine < 1 - 1e-6 for cosine in found.values())


def test_remat(exact):
    assert (
        min(cosines(gradients(hardware.current(), precision="float32", remat=True), exact).values()) > 0.9999
    )
