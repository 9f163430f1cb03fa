"""The pair `streets` of docs/results.md at its full size, for as long as an H100 takes 100 s to train."""

from ml_collections import ConfigDict

from t2s_jax.config import defaults
from t2s_jax.datasets.label_spaces import CLASSES, THINGS

NOT_IN_SOURCE = ("truck", "bus", "train")


def get_config() -> ConfigDict:
    config = defaults()
    config.classes = tuple(name for name in CLASSES if name not in NOT_IN_SOURCE)
    things = [CLASSES[index] for index in THINGS]
    config.feature_distance.classes = tuple(i for i, name in enumerate(config.classes) if name in things)
    for role, size in (("source", (288, 512)), ("target", (256, 512)), ("val", (256, 512))):
        config[role].update(name="folder", root=f"data/streets/{role}", size=size)

    config.model.update(encoder="resnet18", output_stride=16, decoder_width=128, projector_width=128)
    config.update(steps=3000, crop_size=256, eval_every=100_000, checkpoint_every=1500)
    config.optimizer.update(learning_rate=2e-4, warmup_steps=150)
    config.teacher.momentum = 0.99
    return config
