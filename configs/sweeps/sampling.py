"""Class-balanced queries (CBQS) and domain-equalised negatives (DENPS)."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import Variant, sweep

VARIANTS = (
    Variant("neither", {"pull.balance_queries": False, "pull.equalise_negatives": False}, 68.7),
    Variant("CBQS", {"pull.equalise_negatives": False}, 68.9),
    Variant("DENPS", {"pull.balance_queries": False}, 69.0),
    Variant("both", {}, 70.0),
)


def get_config() -> ConfigDict:
    return sweep(shipped("gta2cs_mitb5"), VARIANTS)
