"""GTA5 to Cityscapes: T2S-DA on DAFormer with MiT-B5. These are also the defaults."""

from ml_collections import ConfigDict

from t2s_jax.config import defaults


def get_config() -> ConfigDict:
    config = defaults()
    config.source.name = "gta5"
    config.target.name = config.val.name = "cityscapes"
    config.model.update(encoder="mit_b5", decoder="daformer")
    config.pull.weight = 0.1
    return config
