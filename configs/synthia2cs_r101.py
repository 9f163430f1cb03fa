"""SYNTHIA to Cityscapes: T2S-DA on DeepLab-V2 with ResNet-101."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_r101")
    config.source.name = "synthia"
    return config
