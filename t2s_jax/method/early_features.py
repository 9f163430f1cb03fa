"""The encoder's passes with no gradient, which a schedule may run together before their results are due."""

from collections.abc import Sequence
from typing import Any

from jax import Array

from t2s_jax.augment.strong import blank_outside
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.method.draws import Draws
from t2s_jax.method.method import Method
from t2s_jax.method.views import source_view_image
from t2s_jax.models.layers import TEACH
from t2s_jax.models.network import Network, Variables


def early_features(
    method: Method,
    teacher: Variables,
    frozen: Variables | None,
    images: dict[str, Array],
    batch: Batch,
    draws: Draws,
) -> dict[str, Sequence[Array]]:
    """The teacher's stages by their images' name, and the frozen encoder's as `frozen`; or none."""
    seen = {}
    terms = method.terms
    if terms.labels_target:
        seen["target"] = blank_outside(batch.target, batch.target_inside)
        if method.config.teacher.mirror:
            seen["mirrored"] = seen["target"][:, :, ::-1]
    if terms.pull:
        seen |= {
            name: images[name] for name in images if name in ("source", method.config.pull.positives_from)
        }

    def encode(params: Any, image: Array) -> Sequence[Array]:
        return method.run(Network.encode, {"params": {"encoder": params}}, image, TEACH)[0]

    passes = {name: (teacher["params"]["encoder"], image) for name, image in seen.items()}
    if frozen is not None:
        passes["frozen"] = frozen["params"]["encoder"], source_view_image(method, batch, images, draws)
    return method.schedule.encode_together(encode, passes)
