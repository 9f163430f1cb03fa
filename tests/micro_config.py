"""The demo with an encoder so small that a whole step compiles in seconds."""

import flax.linen as nn

from t2s_jax.config import shipped
from t2s_jax.models.encoder import Encoder
from t2s_jax.models.encoders import ENCODERS, EncoderSpec
from t2s_jax.models.layers import BatchNorm, Conv, drop_path_scales


class Micro(Encoder):
    @property
    def stride(self):
        return 4

    @nn.compact
    def __call__(self, image, mode):
        return [BatchNorm(mode)(Conv(6, 4, 4, padded=False)(image))] * 4


class WithoutStatistics(Micro):
    @nn.compact
    def __call__(self, image, mode):
        x = Conv(6, 5, 4)(image)
        scale = drop_path_scales(self, 0.5, 2, len(image), mode)[1, 0]
        return [x + scale[:, None, None, None] * nn.tanh(Conv(6)(x))] * 4


def get_config():
    ENCODERS["without_statistics"] = EncoderSpec("micro", "none", WithoutStatistics)
    ENCODERS["micro"] = EncoderSpec("micro", "none", Micro)
    config = shipped("demo")
    config.update(crop_size=32, batch_size=2)
    config.model.update(encoder="micro", decoder="deeplabv2", aspp_dilations=(1,), projector_width=8)
    config.pull.update(queries=4, negatives=8, reduction="mean")
    config.optimizer.warmup_steps = 0
    config.self_training.threshold = 0.5
    return config
