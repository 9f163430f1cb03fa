"""Cityscapes to ACDC (fog, night, rain and snow): T2S-DA on MIC."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_mic")
    config.source.name = "cityscapes"
    config.target.name = config.val.name = "acdc"
    config.masking.images = "both"
    return config
