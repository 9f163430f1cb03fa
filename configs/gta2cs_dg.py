"""Domain generalisation from GTA5: no target image is seen in training."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_source_only")
    config.generalisation = True
    config.pull.weight = 0.1
    config.translation.engines = ("fda", "weather", "cartoon")
    # These join when translation.styles and their weight files are given.
    config.translation.optional_engines = ("style", "adain")
    config.translation.fda_beta = 0.005
    return config
