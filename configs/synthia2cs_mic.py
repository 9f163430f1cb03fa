"""SYNTHIA to Cityscapes: T2S-DA on MIC."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_mic")
    config.source.name = "synthia"
    return config
