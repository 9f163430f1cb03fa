"""The short trials that settled streets.py, scored on the target's train split."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped
from t2s_jax.config.presets import SUPERVISED
from t2s_jax.config.sweeps import Variant, tuning_sweep


def sizes(source: tuple[int, int], target: tuple[int, int]) -> dict[str, tuple[int, int]]:
    return {"source.size": source, "target.size": target, "val.size": target}


def get_config() -> ConfigDict:
    stored = sizes((288, 512), (256, 512))
    plain = SUPERVISED | stored
    rare = plain | {"rare_classes.enabled": True}
    fast_head = {"optimizer.learning_rate": 3e-4, "optimizer.head_multiplier": 60, "model.dropout": 0}
    no_pull = {"pull.weight": 0}
    mildly_rare = {"rare_classes.enabled": True, "rare_classes.temperature": 0.1, "augment.distort": True}
    variants = [
        Variant("source-only", SUPERVISED),
        Variant("source-only, stored sizes", plain),
        Variant("source-only, small target", SUPERVISED | sizes((288, 512), (128, 256))),
        Variant("source-only, large source", SUPERVISED | sizes((432, 768), (192, 384))),
        Variant("source-only, stored sizes, rate 2e-4", plain | {"optimizer.learning_rate": 2e-4}),
        Variant("source-only, stored sizes, fast head", plain | fast_head),
        Variant("source-only, stored sizes, rare classes", rare),
        Variant(
            "source-only, stored sizes, rare classes, rate 1.5e-3", rare | {"optimizer.learning_rate": 1.5e-3}
        ),
        Variant(
            "source-only, stored sizes, rare classes, batch 4",
            rare | {"batch_size": 4, "crop_size": 96, "model.decoder_width": 48},
        ),
        Variant("self-training", no_pull),
        Variant("self-training, stored sizes, 0.968", no_pull | stored | {"self_training.threshold": 0.968}),
        Variant("self-training, rare classes, distortion", no_pull | mildly_rare),
        Variant("T2S-DA"),
        Variant("T2S-DA, class_mean, weight 0.5", {"pull.reduction": "class_mean", "pull.weight": 0.5}),
    ]
    return tuning_sweep(shipped("streets"), variants, steps=600)
