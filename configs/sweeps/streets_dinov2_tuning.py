"""The short trials that settled streets_dinov2.py, scored on the target's train split."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import SUPERVISED
from t2s_jax.config.sweeps import Variant, tuning_sweep


def get_config() -> ConfigDict:
    small = {"source.size": (180, 320), "target.size": (128, 256), "val.size": (128, 256), "crop_size": 112}
    variants = [Variant("source-only", SUPERVISED)]
    for rate, multiplier in ((7e-6, 857), (2e-5, 300), (6e-5, 100)):  # the heads' rate stays 6e-3
        rates = {"optimizer.learning_rate": rate, "optimizer.head_multiplier": multiplier}
        variants.append(Variant(f"source-only, small images, rate {rate}", SUPERVISED | small | rates))
    return tuning_sweep(shipped("streets_dinov2"), variants, steps=300)
