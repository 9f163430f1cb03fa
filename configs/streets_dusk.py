"""CamVid by day to CamVid at dusk (its sequence 0001TP), with the model of streets.py."""

from ml_collections import ConfigDict

from t2s_jax.config import shipped


def get_config() -> ConfigDict:
    config = shipped("streets")
    config.classes = (
        "sky", "building", "pole", "road", "sidewalk", "vegetation", "traffic sign", "fence", "car",
        "person", "rider",
    )  # fmt: skip
    for role, images in (("source", "0006R0*,0016E5*"), ("target", "0001TP*"), ("val", "0001TP*")):
        config[role].update(name="folder", root="data/camvid", list=images)
        config[role].update(size=(180, 240), label_map=((11, 255),))
    config.self_training.threshold = 0.8
    config.augment.distort = True
    return config
