"""The head's guesses of the target, from which it learns."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from t2s_jax.constants import IGNORE
from t2s_jax.features.cache import CachedView
from t2s_jax.features.cells import Cells, cells_on_device, labels_on_device
from t2s_jax.features.edges import Edges
from t2s_jax.formats.sizes import centred_resize, resize_image
from t2s_jax.inference.tiles import classes_and_confidence
from t2s_jax.method.method import Method
from t2s_jax.models.layers import INFER
from t2s_jax.models.network import Variables
from t2s_jax.models.patch_head import SMOOTHED_SHARES
from t2s_jax.ops import hardware
from t2s_jax.ops.guided import guided_filter

_SURE = 0.9
_LEAST_SHARE = 1e-3
_LARGEST_TILT = 1.5
"""In logits. The target's shares may truly differ, so only doubtful guesses are changed."""
_LEAST_SPARED = 0.85
_OTHER_TILTS = (-1.5, 0.0, 1.5, 3.0)
_CLEARLY_BETTER = 0.04


class PseudoLabeller:
    def __init__(self, method: Method, target: Sequence[CachedView], source: Sequence[CachedView]) -> None:
        """The views of `target` have one size, and their labels only mark the padding."""
        config = method.config
        self._method = method
        self._cells = cells_on_device(target, len(target), 0)
        self._upsampling = config.model.upsampling
        rows, columns = target[0].features.shape[:2]
        cell = len(target[0].label) // rows
        size = (rows * self._upsampling, columns * self._upsampling)
        self._images = jax.device_put(np.stack([resize_image(view.image, size) for view in target]))
        self._inside = np.stack([centred_resize(view.label, size) != IGNORE for view in target])
        self._edges = Edges([view.image for view in target], [view.label for view in target], cell)
        self._wanted = self._shares(np.concatenate([view.label[::3, ::3].ravel() for view in source]))
        radius = config.model.smoothing * self._upsampling / cell
        self._logits = hardware.jit(partial(_logits, method.model.decoder, (rows, columns), radius))

    def labelled(self, decoder: Variables) -> tuple[Cells, float]:
        """The cells with their pseudo-labels, and the edge sign of the guesses.

        Each class keeps its surer half, and all that is sure enough, so that no rare class dies out.
        """
        logits = self.smoothed(decoder)[0]
        logits = logits + self._tilt(logits) if self._method.config.head_start.alignment else logits
        classes, confidence = classes_and_confidence(logits)
        least = np.ones(self._method.class_count)
        for index in np.unique(classes[self._inside]):
            least[index] = min(_SURE, np.median(confidence[self._inside & (classes == index)]))
        kept = np.where(self._inside & (confidence >= least[classes]), classes, np.uint8(IGNORE))
        cells = self._cells._replace(labels=labels_on_device(kept, self._upsampling))
        return cells, self._edges.sign(classes)

    def smoothed(self, decoder: Variables) -> tuple[np.ndarray, float]:
        """The logits, smoothed by the largest share that spares each class. Objects may be thinner here."""
        logits, change = jax.device_get(self._logits(decoder, self._cells.features, self._images))
        if change is None:
            return logits, 0.0
        least = _LEAST_SPARED * self._shares(logits.argmax(-1)[self._inside])
        share = next(
            each
            for each in SMOOTHED_SHARES
            if (self._shares((logits + each * change).argmax(-1)[self._inside]) >= least).all()
        )
        return logits + share * change, share

    def _tilt(self, logits: np.ndarray) -> np.ndarray:
        """Towards the source's class shares, unless more or less of the commonest clearly fits better."""
        guessed = self._shares(logits.argmax(-1)[self._inside])
        aligned = np.log(self._wanted / guessed).clip(-_LARGEST_TILT, _LARGEST_TILT)
        commonest = np.arange(len(aligned)) == self._wanted.argmax()
        tilts = np.array([aligned, *(size * commonest for size in _OTHER_TILTS)], np.float32)
        signs = [self._edges.sign((logits + each).argmax(-1).astype(np.uint8)) for each in tilts]
        return tilts[np.argmax(signs) if max(signs) > signs[0] + _CLEARLY_BETTER else 0]

    def _shares(self, labels: np.ndarray) -> np.ndarray:
        count = self._method.class_count
        counts = np.bincount(labels, minlength=count)[:count]
        return counts / counts.sum() + _LEAST_SHARE


def _logits(
    head: Any, grid: tuple[int, int], radius: float, decoder: Variables, features: Array, images: Array
) -> tuple[Array, Array | None]:
    """The head's, and what smoothing would add to them."""

    def of_view(view: tuple[Array, Array]) -> tuple[Array, Array | None]:
        cells, image = view
        logits = head.apply(decoder, [cells[None].astype(jnp.float32)], (), INFER).logits
        return logits[0], (guided_filter(logits, image[None], radius) - logits)[0] if radius else None

    return jax.lax.map(of_view, (features.reshape(len(images), *grid, -1), images))
