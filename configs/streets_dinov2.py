"""IDDA to Cityscapes as in streets.py, on DINOv2-small."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("streets")
    config.source.size = (288, 512)  # patches of 14 pixels are too coarse for smaller images
    config.target.size = config.val.size = (256, 512)
    config.model.encoder = "dinov2_small"
    config.update(steps=500, crop_size=168)
    config.optimizer.update(learning_rate=1e-5, head_multiplier=600, layer_decay=0.9, warmup_steps=30)
    return config
