"""GTA5 to Cityscapes: T2S-DA on HRDA. Image sizes and margins double by themselves."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_mitb5")
    config.model.hrda = True
    config.crop_size = 1024
    return config
