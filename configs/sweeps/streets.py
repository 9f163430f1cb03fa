"""IDDA to Cityscapes: T2S-DA between its baselines and the bound that target labels give."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import TARGET_ONLY
from t2s_jax.config.sweeps import ARMS, Variant, sweep

ON_TARGET = TARGET_ONLY | {"source.size": (256, 512), "source.label_map": ()}


def get_config() -> ConfigDict:
    return sweep(shipped("streets"), (*ARMS, Variant("target-only", ON_TARGET, seeds=(0,))))
