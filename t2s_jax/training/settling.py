from pathlib import Path

from ml_collections import ConfigDict

from t2s_jax.config.loading import with_changes
from t2s_jax.config.resolving import resolve


def settled(config: ConfigDict, roles: list[str]) -> ConfigDict:
    if config.classes != "auto":
        return config
    return resolve(
        with_changes(config, {"classes": (Path(config.source.root) / "classes.txt").read_text().splitlines()})
    )
