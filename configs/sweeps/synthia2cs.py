"""Every system of the paper, from SYNTHIA to Cityscapes."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import SUPERVISED, TARGET_ONLY
from t2s_jax.config.sweeps import Variant, sweep

BASELINE = {"pull.weight": 0}
VARIANTS = (
    Variant("DeepLab-V2, source-only", SUPERVISED, 33.5, "synthia2cs_r101", published_13=38.6),
    Variant("DeepLab-V2", BASELINE, None, "synthia2cs_r101"),
    Variant("DeepLab-V2 + T2S-DA", {}, 57.6, "synthia2cs_r101", published_13=65.4),
    Variant("DeepLab-V2, target-only", TARGET_ONLY, 74.6, "synthia2cs_r101", published_13=79.7),
    Variant("DAFormer, source-only", SUPERVISED, 42.4, "synthia2cs_mitb5", published_13=47.7),
    Variant("DAFormer", BASELINE, 60.9, "synthia2cs_mitb5", published_13=67.4),
    Variant(
        "DAFormer with FDA",
        BASELINE | {"source_loss.images": "pseudo_target"},
        61.4,
        "synthia2cs_mitb5",
        published_13=67.8,
    ),
    Variant("DAFormer + T2S-DA", {}, 62.8, "synthia2cs_mitb5", published_13=69.4),
    Variant("DAFormer, target-only", TARGET_ONLY, 78.7, "synthia2cs_mitb5", published_13=82.4),
    Variant("HRDA", BASELINE, 65.8, "synthia2cs_hrda", published_13=72.4),
    Variant("HRDA + T2S-DA", {}, 67.5, "synthia2cs_hrda", published_13=73.8),
    Variant("MIC", BASELINE, 67.3, "synthia2cs_mic", published_13=74.0),
    Variant("MIC + T2S-DA", {}, 68.4, "synthia2cs_mic", published_13=74.8),
    Variant("generalisation", {}, None, "synthia2cs_dg"),
)


def get_config() -> ConfigDict:
    return sweep(shipped("synthia2cs_mitb5"), VARIANTS, metric="miou_16")
