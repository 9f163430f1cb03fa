"""The arms of the streets sweep on DINOv2-small, with one seed."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import PAIRED_ARMS, sweep, target_only


def get_config() -> ConfigDict:
    base = shipped("streets_dinov2")
    return sweep(base, (*PAIRED_ARMS, target_only(base)), seeds=(0,))
