"""The demo beside its baselines."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import SUPERVISED
from t2s_jax.config.sweeps import Variant, sweep

VARIANTS = (
    Variant("source-only", SUPERVISED),
    Variant("self-training", {"pull.weight": 0}),
    Variant("T2S-DA"),
)


def get_config() -> ConfigDict:
    return sweep(shipped("demo"), VARIANTS)
