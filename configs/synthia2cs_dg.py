"""SYNTHIA to Cityscapes: domain generalisation."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_dg")
    config.source.name = "synthia"
    return config
