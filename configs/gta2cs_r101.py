"""GTA5 to Cityscapes: T2S-DA on DeepLab-V2 with ResNet-101."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_mitb5")
    config.model.update(encoder="resnet101_v1c", decoder="deeplabv2")
    return config
