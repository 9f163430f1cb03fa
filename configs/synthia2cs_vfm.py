"""SYNTHIA to Cityscapes: VFM-UDA with ViT-B, and the pull loss."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_vfm")
    config.source.update(name="synthia", size=(1520, 2560))  # as for HRDA
    return config
