"""CamVid by day to dusk: T2S-DA between its baselines and the bound that target labels give."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import PAIRED_ARMS, sweep, target_only


def get_config() -> ConfigDict:
    base = shipped("streets_dusk")
    return sweep(base, (*PAIRED_ARMS, target_only(base)))
