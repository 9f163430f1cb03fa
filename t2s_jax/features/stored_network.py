"""A model whose encoder's share of the work goes through the feature store."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.features.store import FeatureStore
from t2s_jax.features.viewing import in_cells, padded
from t2s_jax.inference.input_plan import InputPlan
from t2s_jax.inference.scores import network_scores
from t2s_jax.models.network import Encoded, Variables, build_model
from t2s_jax.ops import hardware


class StoredNetwork:
    def __init__(self, config: ConfigDict, variables: Variables) -> None:
        self.store = FeatureStore.of(config, variables)
        self._plan = InputPlan.of(config)
        self._decodes_features = config.model.decoder == "patch"  # the others need each stage at its own size
        scores = hardware.jit(partial(network_scores, build_model(config)))
        self._logits = partial(scores, jax.device_put(variables))

    def seen(self, pixels: np.ndarray, mirror: bool) -> tuple[np.ndarray, np.ndarray]:
        """The encoder's last stage, and the logits. With `mirror`, their means with the mirror image's."""
        features = self.store(pixels).astype(np.float32)
        encoded = Encoded([jnp.asarray(features[None])]) if self._decodes_features else None
        logits = np.asarray(self._logits(pixels[None].astype(np.float32), encoded))[0]
        features = features[..., -self.store.last_stage :]
        if not mirror:
            return features, logits
        mirrored = self.seen(np.ascontiguousarray(pixels[:, ::-1]), mirror=False)
        return (features + mirrored[0][:, ::-1]) / 2, (logits + mirrored[1][:, ::-1]) / 2

    def mask(self, image: np.ndarray) -> np.ndarray:
        """Of an image at the size at which the model sees it."""
        pixels = padded(image, in_cells(self._plan.padded_size(image.shape), self.store.cell))
        return self.seen(pixels, mirror=False)[1][: len(image), : image.shape[1]].argmax(-1).astype(np.uint8)
