"""Where dynamic re-weighting applies. The published tail mIoUs are 62.0, 60.1 and 63.7."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import Variant, sweep

VARIANTS = (
    Variant("nothing", {"pull.reweight": False}, 68.9),
    Variant("L_target", {"pull.reweight": False, "self_training.reweight": True}, 68.8),
    Variant("L_pull", {}, 70.0),
)


def get_config() -> ConfigDict:
    return sweep(shipped("gta2cs_mitb5"), VARIANTS)
