"""The lower bound: trained on GTA5 alone, and scored on Cityscapes."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import SUPERVISED


def get_config() -> ConfigDict:
    config = shipped("gta2cs_mitb5")
    config.update_from_flattened_dict(SUPERVISED)
    return config
