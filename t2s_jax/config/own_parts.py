"""The config keys of the losses, pseudo-label rules, mixes and decoders that config files add."""

import json
import math
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.augment.mixes import MIXES
from t2s_jax.config import kinds
from t2s_jax.errors import UserError, suggestion
from t2s_jax.losses.own import LOSSES
from t2s_jax.losses.pseudo_labels import PSEUDO_LABELS
from t2s_jax.models.network import DECODERS

_TAKEN_NAMES = ("total", "views", "source", "target", "masked", "pull", "feature_distance")
_TABLES: dict[str, dict[str, Any]] = {
    "losses": LOSSES,
    "pseudo_labels": PSEUDO_LABELS,
    "mixes": MIXES,
    "decoders": DECODERS,
}
"""By the section under which each entry has its keys."""
_CALLED = {"losses": "loss", "pseudo_labels": "rule", "mixes": "mix", "decoders": "decoder"}


def keys_of_parts() -> dict[str, tuple[Any, kinds.Kind]]:
    """Each key's default and kind."""
    keys: dict[str, tuple[Any, kinds.Kind]] = {}
    for name, spec in LOSSES.items():
        if name in _TAKEN_NAMES or not name.isidentifier():
            raise UserError(f"Rename the loss {name!r}: use one word, and none of {', '.join(_TAKEN_NAMES)}.")
        keys[f"losses.{name}.weight"] = 0.0, kinds.number(0)
        keys[f"losses.{name}.images"] = (
            spec.images,
            kinds.one_of(("target", "source", "pseudo_target", "both")),
        )
    for section, table in _TABLES.items():
        for name, spec in table.items():
            keys |= {f"{section}.{name}.{key}": (x, _kind_like(x)) for key, x in spec.settings.items()}
    return keys


def is_of_unknown_part(key: str) -> bool:
    """A workdir keeps such keys, so that its model opens without the file that defined the part."""
    section, name, *_ = (*key.split("."), "")
    return section in _TABLES and name not in _TABLES[section]


def losses_in_use(config: ConfigDict) -> dict[str, ConfigDict]:
    """Their sections of the config, by name."""
    return {name: each for name, each in config.get("losses", {}).items() if each.get("weight", 0) > 0}


def settings_of_parts(config: ConfigDict) -> dict[str, Any]:
    """Of those in use, by dotted key, and as they read back from a checkpoint's JSON."""
    return {
        f"{section}.{name}.{key}": value
        for section, name in _parts_in_use(config)
        if name in config.get(section, {})
        for key, value in json.loads(config[section][name].to_json()).items()
    }


def require_defined(config: ConfigDict) -> None:
    for section, name in _parts_in_use(config):
        if name not in (table := _TABLES[section]):
            raise UserError(
                f"The {_CALLED[section]} {name} is not defined.{suggestion(name, table)} Give the file that "
                f"adds it to {section.upper()} as --config."
            )


def _parts_in_use(config: ConfigDict) -> list[tuple[str, str]]:
    chosen = [("pseudo_labels", config.self_training.label_by), ("mixes", config.self_training.mix_by)]
    return [
        *(("losses", name) for name in losses_in_use(config)),
        *chosen,
        ("decoders", config.model.decoder),
    ]


def _kind_like(default: Any) -> kinds.Kind:
    if isinstance(default, bool):
        return kinds.flag
    if isinstance(default, int):
        return kinds.whole(-(2**31))
    if isinstance(default, float):
        return kinds.number(-math.inf)
    if isinstance(default, tuple | list):
        return kinds.several(_kind_like(default[0] if default else 0.0))
    return kinds.text
