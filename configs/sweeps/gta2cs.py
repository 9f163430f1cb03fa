"""Every system of the paper, from GTA5 to Cityscapes."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import SUPERVISED, TARGET_ONLY
from t2s_jax.config.sweeps import Variant, sweep

BASELINE = {"pull.weight": 0}
VARIANTS = (
    Variant("DeepLab-V2, source-only", SUPERVISED, 38.6, "gta2cs_r101"),
    Variant("DeepLab-V2", BASELINE, 56.3, "gta2cs_r101"),
    Variant("DeepLab-V2 + T2S-DA", {}, 60.4, "gta2cs_r101"),
    Variant("DeepLab-V2, target-only", TARGET_ONLY, 72.5, "gta2cs_r101"),
    Variant("DAFormer, source-only", SUPERVISED, 46.1, "gta2cs_mitb5"),
    Variant("DAFormer", BASELINE, 68.3, "gta2cs_mitb5"),
    Variant("DAFormer with FDA", BASELINE | {"source_loss.images": "pseudo_target"}, 68.8, "gta2cs_mitb5"),
    Variant("DAFormer + T2S-DA", {}, 70.0, "gta2cs_mitb5"),
    Variant("DAFormer, target-only", TARGET_ONLY, 77.6, "gta2cs_mitb5"),
    Variant("HRDA", BASELINE, 73.8, "gta2cs_hrda"),
    Variant("HRDA + T2S-DA", {}, 75.1, "gta2cs_hrda"),
    Variant("MIC", BASELINE, 75.9, "gta2cs_mic"),
    Variant("MIC + T2S-DA", {}, 76.7, "gta2cs_mic"),
    Variant("generalisation", {}, 48.6, "gta2cs_dg"),
)


def get_config() -> ConfigDict:
    return sweep(shipped("gta2cs_mitb5"), VARIANTS)
