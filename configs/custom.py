"""A template for your own data: copy it, edit it, run `check`, then train. See docs/data.md."""

from ml_collections import ConfigDict

from t2s_jax.config import defaults


def get_config() -> ConfigDict:
    config = defaults()

    # From 2 to 254 names. A label's value is a position in this tuple, and 255 is ignored.
    config.classes = ("background", "object")

    # The labelled domain: images/ and labels/, with the same stems.
    config.source.update(name="folder", root="data/my_source")
    # If the labels store other ids, or colours, map them to positions:
    #   config.source.label_map = ((0, 0), (255, 1))
    #   config.source.label_map = (((0, 0, 0), 0), ((255, 0, 0), 1))

    # The domain to adapt to: images/ alone.
    config.target.update(name="folder", root="data/my_target")

    # Labelled images of the target domain, used only for scores. It has a label_map of its own.
    # With root="none" the run is not scored.
    config.val.update(name="folder", root="data/my_val")

    # Images are resized to fit (height, width), keeping their ratio. Choose sizes at which objects
    # are about as large in both domains. A crop larger than an image is padded.
    config.source.size = config.target.size = config.val.size = (512, 1024)
    config.crop_size = 512

    config.model.encoder = "mit_b5"  # mit_b0 and resnet18 are far quicker
    config.steps = 40_000
    # For a short run, shorten these in proportion.
    config.optimizer.warmup_steps = 1500
    config.teacher.momentum = 0.999

    # Optional: the positions of classes that ImageNet knows as objects (DAFormer's L_fd),
    # and the target's (top, bottom, left, right) pixels that show no scene.
    #   config.feature_distance.classes = (1,)
    #   config.target.margins = (0, 60, 0, 0)
    return config
