"""Domain-adaptive semantic segmentation with T2S-DA.

The names here are the Python API (see docs/models.md). They load on first use, and only training on a
published data set imports TensorFlow.
"""

import sys
from importlib import import_module
from typing import Any

from t2s_jax import moved

sys.meta_path.insert(0, moved.Finder())

__version__ = "0.1.0"

_HOMES = {
    "adapt": "t2s_jax.api",
    "train": "t2s_jax.api",
    "evaluate": "t2s_jax.evaluation.evaluate",
    "load": "t2s_jax.workdir.load",
    "Segmenter": "t2s_jax.inference.segmenter",
    "fda": "t2s_jax.augment.engines.fda",
    "pull_loss": "t2s_jax.losses.pull",
    "class_weights": "t2s_jax.losses.pull",
    "Pixels": "t2s_jax.losses.pull",
    "PullSettings": "t2s_jax.losses.pull",
    "UserError": "t2s_jax.errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
