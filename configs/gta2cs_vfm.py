"""GTA5 to Cityscapes: VFM-UDA with ViT-B, and the pull loss. With pull.weight=0 it is as published."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("gta2cs_mitb5")
    config.model.update(
        encoder="dinov2_base", decoder="vfm", input_scale=1.1, position_offset=0.1, drop_path=0
    )
    config.inference.update(slide=True, average="probabilities")

    config.update(batch_size=8, crop_size=1024)
    config.source.size = (1440, 2880)  # the height decides
    config.target.size = config.val.size = (1024, 2048)
    config.target.margins = (31, 256, 61, 61)  # 3% of the image, and 25% at the bottom
    config.augment.update(scale_jitter=0.1, distort=True, distort_target=True)
    config.rare_classes.update(temperature=0.05, min_crop_pixels=6000)

    config.source_loss.mean = "labelled"
    config.teacher.mirror = True
    config.self_training.ratio = "batch"
    config.masking.update(weight=1.0, unit="tokens")

    # The head's rate is 5e-5 times the root of the batch, and the encoder's a tenth of it.
    config.optimizer.update(learning_rate=5e-6 * 8**0.5, head_multiplier=10, decay_norms=True)
    return config
