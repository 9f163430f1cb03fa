"""Each engine's output under the cross-entropy, and under the pull loss.

The GAN rows read translated copies of GTA5 from the two folders named here.
"""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import Variant, sweep

CROSS_ENTROPY = {"source_loss.images": "pseudo_target", "pull.weight": 0}
FDA = {"translation.engines": ("fda",)}
JITTER = {"translation.engines": ("jitter",)}
BLUR = {"translation.engines": ("blur",)}
FIRST_GAN = {"translation.engines": ("folder",), "translation.folder": "data/gta5_gan1"}
SECOND_GAN = {"translation.engines": ("folder",), "translation.folder": "data/gta5_gan2"}
VARIANTS = (
    Variant("FDA, cross-entropy", FDA | CROSS_ENTROPY, 68.8),
    Variant("FDA, pull", FDA, 70.0),
    Variant("jitter, cross-entropy", JITTER | CROSS_ENTROPY, 68.1),
    Variant("jitter, pull", JITTER, 69.0),
    Variant("blur, cross-entropy", BLUR | CROSS_ENTROPY, 68.4),
    Variant("blur, pull", BLUR, 69.5),
    Variant("first GAN, cross-entropy", FIRST_GAN | CROSS_ENTROPY, 68.2),
    Variant("first GAN, pull", FIRST_GAN, 69.2),
    Variant("second GAN, cross-entropy", SECOND_GAN | CROSS_ENTROPY, 69.3),
    Variant("second GAN, pull", SECOND_GAN, 70.7),
)


def get_config() -> ConfigDict:
    return sweep(shipped("gta2cs_mitb5"), VARIANTS)
