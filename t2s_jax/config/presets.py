"""Groups of settings that several configs share."""

from ml_collections import ConfigDict

from t2s_jax.datasets import demo
from t2s_jax.models.encoders import ENCODERS

SUPERVISED = {
    "self_training.weight": 0,
    "pull.weight": 0,
    "feature_distance.weight": 0,
    "rare_classes.enabled": False,
    "augment.distort": True,
}
"""The source's labels alone, as in the paper's source-only rows."""

TARGET_ONLY = SUPERVISED | {"source.name": "cityscapes"}


def on_demo_data(config: ConfigDict) -> ConfigDict:
    """The same method on the drawn scenes, with a tiny model of the same family."""
    for role in ("source", "target", "val"):
        config[role].update(name="demo", root="auto", split="auto", size="auto", list="", label_map=())
    config.more_sources = ()
    config.target.margins = "auto"
    config.rare_classes.min_crop_pixels = "auto"
    config.classes = demo.CLASSES
    config.feature_distance.classes = "auto"
    config.steps = 1000
    config.batch_size = 4
    config.crop_size = 64
    config.log_every = 25
    config.eval_every = config.checkpoint_every = 250
    config.precision = "float32"
    config.model.encoder = f"{ENCODERS[config.model.encoder].family}_tiny"
    config.model.pretrained = "none"
    config.model.decoder_width = config.model.projector_width = 24
    config.model.aspp_dilations = (1, 2)
    config.optimizer.update(learning_rate=2e-3, head_multiplier=2, warmup_steps=30)
    config.teacher.momentum = 0.98
    config.self_training.threshold = 0.9
    config.masking.block = 8
    config.pull.update(queries=16, negatives=64)
    config.rare_classes.temperature = 0.1
    return config
