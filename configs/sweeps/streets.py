"""IDDA to Cityscapes: T2S-DA between its baselines and the bound that target labels give."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import TARGET_ONLY
from t2s_jax.config.sweeps import PAIRED_ARMS, Variant, sweep


def get_config() -> ConfigDict:
    base = shipped("streets")
    on_target = TARGET_ONLY | {"source.size": base.target.size, "source.label_map": ()}
    return sweep(base, (*PAIRED_ARMS, Variant("target-only", on_target, seeds=(0,))))
