"""VFM-UDA as published, and with the pull loss."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import Variant, sweep

BASELINE, LARGE = {"pull.weight": 0}, {"model.encoder": "dinov2_large"}

VARIANTS = (
    Variant("VFM-UDA, ViT-B", BASELINE, 77.1),
    Variant("VFM-UDA + T2S-DA, ViT-B", {}),
    Variant("VFM-UDA, ViT-L", BASELINE | LARGE, 78.4),
    Variant("VFM-UDA + T2S-DA, ViT-L", LARGE, versus="VFM-UDA, ViT-L"),
)


def get_config() -> ConfigDict:
    return sweep(shipped("gta2cs_vfm"), VARIANTS)
