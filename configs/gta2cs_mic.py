"""GTA5 to Cityscapes: T2S-DA on MIC, which is HRDA with masked images."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_hrda")
    config.masking.weight = 1.0
    return config
