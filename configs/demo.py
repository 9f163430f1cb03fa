"""T2S-DA from drawn streets by day to the same kind at dusk. It needs no download."""

from ml_collections import ConfigDict

from t2s_jax.config import defaults
from t2s_jax.config.presets import on_demo_data


def get_config() -> ConfigDict:
    return on_demo_data(defaults())
