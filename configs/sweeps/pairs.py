"""Which images give the cross-entropy, the queries and the positive keys, in that order."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.sweeps import Variant, sweep

VARIANTS = (
    Variant("source, no pull", {"pull.weight": 0}, 68.3),
    Variant("pseudo, no pull", {"source_loss.images": "pseudo_target", "pull.weight": 0}, 68.8),
    Variant("source, source, source", {"pull.queries_from": "source", "pull.positives_from": "source"}, 68.5),
    Variant("source, source, target", {"pull.queries_from": "source", "pull.positives_from": "target"}, 68.3),
    Variant(
        "source, source, pseudo",
        {"pull.queries_from": "source", "pull.positives_from": "pseudo_target"},
        69.0,
    ),
    Variant("pseudo, pseudo, source", {"source_loss.images": "pseudo_target"}, 69.0),
    Variant("source, target, source", {"pull.queries_from": "target", "pull.positives_from": "source"}, 68.6),
    Variant("source, pseudo, source", {}, 70.0),
)


def get_config() -> ConfigDict:
    return sweep(shipped("gta2cs_mitb5"), VARIANTS)
