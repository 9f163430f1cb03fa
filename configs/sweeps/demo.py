"""The demo beside its baselines."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import ARMS, sweep


def get_config() -> ConfigDict:
    return sweep(shipped("demo"), ARMS)
