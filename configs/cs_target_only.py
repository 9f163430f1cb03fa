"""The upper bound: trained on Cityscapes' own labels."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_source_only")
    config.source.name = "cityscapes"
    return config
