"""GTA5 to Cityscapes: T2S-DA on a DINOv2 encoder. Add MIC with --config.masking.weight=1."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_mitb5")
    config.model.encoder = "dinov2_base"
    config.optimizer.layer_decay = 0.9
    return config
