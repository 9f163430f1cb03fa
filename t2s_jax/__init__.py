"""Domain-adaptive semantic segmentation with T2S-DA.

The names here are the Python API, which docs/api.md lists. Each is imported on first use. The examples in
their docstrings take `t2s_jax`, `jax`, `jax.numpy as jnp` and `numpy as np` as imported, and `runs/demo` as
the workdir of `make demo`.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_NAMES_BY_MODULE = {
    "api": ("adapt", "label", "distill", "train"),
    "labelling.labeller": ("Labeller",),
    "training.trainer": ("Trainer",),
    "evaluation.evaluate": ("evaluate",),
    "workdir.load": ("load",),
    "inference.segmenter": ("Segmenter",),
    "errors": ("UserError",),
    "config": ("defaults", "shipped", "load_config"),
    "augment.engines.fda": ("fda",),
    "losses.pull": ("pull_loss", "class_weights", "Pixels", "PullSettings"),
    "losses.own": ("LOSSES", "LossSpec", "LossInputs"),
    "losses.pseudo_labels": ("PSEUDO_LABELS", "PseudoLabelSpec", "PseudoLabelInputs"),
    "augment.mixes": ("MIXES", "MixSpec", "MixInputs"),
    "models.network": ("DECODERS", "DecoderSpec"),
    "models.decoders": ("Decoded",),
    "models.encoders": ("ENCODERS", "EncoderSpec", "Encoder"),
    "augment.translation": ("ENGINES", "Engine", "EngineInputs"),
}
_HOMES = {name: f"t2s_jax.{module}" for module, names in _NAMES_BY_MODULE.items() for name in names}
__all__ = list(_HOMES)


def __dir__() -> list[str]:
    return [*globals(), *__all__]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
