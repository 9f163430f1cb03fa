"""InfoNCE against the mean squared error."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import Variant, sweep

VARIANTS = (
    Variant("MiT-B5, none", {"pull.weight": 0}, 68.3),
    Variant("MiT-B5, MSE", {"pull.objective": "mse"}, 69.4),
    Variant("MiT-B5, InfoNCE", {}, 70.0),
    Variant("ResNet-101, none", {"pull.weight": 0}, 56.3, "gta2cs_r101"),
    Variant("ResNet-101, MSE", {"pull.objective": "mse"}, 58.6, "gta2cs_r101"),
    Variant("ResNet-101, InfoNCE", {}, 60.4, "gta2cs_r101"),
)


def get_config() -> ConfigDict:
    return sweep(shipped("gta2cs_mitb5"), VARIANTS)
