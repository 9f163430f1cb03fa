"""One setting of the pull loss at a time."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import Variant, sweep

VARIANTS = (
    Variant("defaults", {}, 70.0),
    Variant("lambda=0.01", {"pull.weight": 0.01}, 68.3),
    Variant("lambda=0.5", {"pull.weight": 0.5}, 68.2),
    Variant("lambda=1", {"pull.weight": 1}, 67.3),
    Variant("tau=0.02", {"pull.temperature": 0.02}, 69.3),
    Variant("tau=0.5", {"pull.temperature": 0.5}, 68.8),
    Variant("tau=1", {"pull.temperature": 1}, 69.0),
    Variant("beta=0.1", {"pull.reweight_power": 0.1}, 69.9),
    Variant("beta=1", {"pull.reweight_power": 1}, 68.8),
    Variant("beta=2", {"pull.reweight_power": 2}, 69.0),
    Variant("alpha=10", {"pull.percentile": 10}, 69.5),
    Variant("alpha=90", {"pull.percentile": 90}, 69.4),
    Variant("n=64", {"pull.queries": 64}, 68.7),
    Variant("n=256", {"pull.queries": 256}, 69.3),
    Variant("m=512", {"pull.negatives": 512}, 69.5),
    Variant("m=2048", {"pull.negatives": 2048}, 68.8),
)


def get_config() -> ConfigDict:
    return sweep(shipped("gta2cs_mitb5"), VARIANTS)
