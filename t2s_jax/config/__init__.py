"""The settings: their defaults, how they are read, and what they switch on."""

from t2s_jax.config.loading import load_config, shipped
from t2s_jax.config.settings import defaults

__all__ = ["defaults", "load_config", "shipped"]
