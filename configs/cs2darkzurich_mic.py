"""Cityscapes to Dark Zurich at night: T2S-DA on MIC."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("cs2acdc_mic")
    config.target.name = config.val.name = "dark_zurich"
    return config
