"""What the pull loss adds to self-training, at both of its scales. It is sized for 20 minutes of an H100."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import Variant, sweep

VARIANTS = (
    Variant("self-training", {"pull.weight": 0}),
    Variant("cross-entropy on FDA", {"pull.weight": 0, "source_loss.images": "both"}),
    Variant("T2S-DA, mean", {"pull.reduction": "mean"}),
    Variant("T2S-DA, as printed", {"pull.reduction": "sum"}, versus="T2S-DA, mean"),
)


def get_config() -> ConfigDict:
    return sweep(shipped("streets_long"), VARIANTS)
