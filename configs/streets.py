"""IDDA to Cityscapes with a small model, sized for two CPU cores."""

from ml_collections import ConfigDict

from t2s_jax.config import defaults

# Of IDDA's ids 0 to 20; its higher ids have no class. Tables that give 15 and 14 for its bicycle (16) and
# motorcycle (17) count 16 classes: among Cityscapes' 19 those are bus and truck.
IDDA_TRAIN_IDS = (255, 2, 4, 255, 11, 5, 0, 0, 1, 8, 13, 3, 7, 6, 255, 255, 18, 17, 12, 9, 10)


def get_config() -> ConfigDict:
    config = defaults()
    label_map = (*enumerate(IDDA_TRAIN_IDS), *((higher, 255) for higher in range(21, 255)))
    config.source.update(name="folder", root="data/idda", size=(180, 320), label_map=label_map)
    config.target.size = config.val.size = (128, 256)

    config.model.update(encoder="resnet18", output_stride=32, decoder_width=32, projector_width=64)
    config.update(steps=1500, crop_size=128, batch_size=2, log_every=10)
    config.optimizer.update(learning_rate=6e-4, warmup_steps=50)
    config.teacher.momentum = 0.99
    config.self_training.threshold = 0.7  # so short a run is hardly ever as sure as the paper's 0.968
    config.rare_classes.enabled = False
    config.feature_distance.weight = 0
    config.pull.update(queries=32, negatives=256)
    return config
