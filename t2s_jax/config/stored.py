"""Configs as any release has stored them. It is the part of `workdir/migrate.py` that `--config` needs too.

A key that a stored config lacks takes its default. If a new key's default is not what earlier runs did, give
them their own value here.
"""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

_ALWAYS_STORED = {
    "": "seed steps batch_size crop_size classes generalisation init_from log_every "
    "eval_every checkpoint_every keep_checkpoints max_bad_steps precision remat "
    "fused_attention deterministic",
    "source": "name root split size list label_map",
    "target": "name root split size list label_map margins",
    "val": "name root split size list label_map",
    "model": "encoder decoder pretrained hrda output_stride decoder_width aspp_dilations "
    "projector_width projector_stages drop_path dropout freeze_encoder",
    "optimizer": "learning_rate head_multiplier layer_decay weight_decay warmup_steps warmup_ratio",
    "teacher": "momentum",
    "source_loss": "images",
    "self_training": "weight threshold ratio reweight",
    "masking": "weight block ratio images",
    "feature_distance": "weight classes min_share",
    "pull": "weight objective temperature queries negatives percentile balance_queries "
    "equalise_negatives reweight reweight_power reduction queries_from positives_from",
    "translation": "engines optional_engines fda_beta styles folder adain_vgg adain_decoder "
    "style_network style_embeddings",
    "augment": "flip_probability max_class_share jitter_strength jitter_probability blur_probability distort",
    "rare_classes": "enabled temperature min_pixels min_crop_pixels",
}
"""By section, the keys that every release has written."""


def from_json(stored: Mapping[str, Any]) -> ConfigDict:
    config = ConfigDict({key: x for key, x in stored.items() if key != "environment"}, type_safe=False)
    for role in ("source", "target", "val") if "labelled" not in stored else ():
        keys = set(config.get(role, ()))
        if {"name", "root", "split", "size", "list"} <= keys and "scale" not in keys:
            config[role].scale = "type"
    return config


def lacking_keys(stored: Mapping[str, Any]) -> list[str]:
    """A stored config that lacks any is damaged."""
    return [
        f"{section}.{key}".lstrip(".")
        for section, keys in _ALWAYS_STORED.items()
        for key in keys.split()
        if key not in (stored.get(section, ()) if section else stored)
    ]
