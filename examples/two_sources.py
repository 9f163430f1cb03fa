"""GTA5 and SYNTHIA together, each with its own size, share and rare-class sampling.

t2s --config examples/two_sources.py
"""

from ml_collections import ConfigDict

import t2s_jax


def get_config() -> ConfigDict:
    config = t2s_jax.shipped("gta2cs_mitb5")
    config.more_sources = [
        {"name": "synthia", "size": (760, 1280), "share": 0.3, "rare_classes.temperature": 0.1}
    ]
    return config
