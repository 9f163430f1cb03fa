"""The short trials that settled streets_dusk.py, scored on the target's train split."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import SUPERVISED
from t2s_jax.config.sweeps import Variant, tuning_sweep


def get_config() -> ConfigDict:
    fast_head = {"optimizer.learning_rate": 3e-4, "optimizer.head_multiplier": 60, "model.dropout": 0}
    published = {"self_training.threshold": 0.968, "rare_classes.enabled": True, "augment.distort": False}
    no_pull, long = {"pull.weight": 0}, {"steps": 1500}
    by_class = {"pull.reduction": "class_mean", "pull.weight": 0.5}
    variants = [
        Variant("source-only", SUPERVISED),
        Variant("source-only, stored size", SUPERVISED | {"source.size": (360, 480), "val.size": (360, 480)}),
        Variant("source-only, fast head", SUPERVISED | fast_head),
        Variant("source-only, long", SUPERVISED | long),
        Variant("self-training", no_pull),
        Variant("self-training, as published", no_pull | published),
        Variant("self-training, long", no_pull | long),
        Variant("T2S-DA"),
        Variant("T2S-DA, never started", {"pull.start_step": 600}),
        Variant("T2S-DA, weight 0.01", {"pull.weight": 0.01}),
        Variant("T2S-DA, late start", {"pull.start_step": 200, "pull.ramp_steps": 100}),
        Variant("T2S-DA, mean", {"pull.reduction": "mean"}),
        Variant("T2S-DA, class_mean, weight 0.5", by_class),
        Variant("T2S-DA, last stage", {"model.projector_stages": (4,)}),
        Variant("T2S-DA, FDA 0.05", {"translation.fda_beta": 0.05}),
        Variant("T2S-DA, as published", published),
        Variant("T2S-DA, as published, class_mean, weight 0.5", published | by_class),
        Variant("T2S-DA, long", long),
    ]
    return tuning_sweep(shipped("streets_dusk"), variants, steps=600)
