"""The config keys `losses.NAME.*`, of the losses that config files add."""

import json
import math
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.config import kinds
from t2s_jax.errors import UserError
from t2s_jax.losses.own import LOSSES

_TAKEN_NAMES = ("total", "views", "source", "target", "masked", "pull", "feature_distance")


def keys_of_losses() -> dict[str, tuple[Any, kinds.Kind]]:
    """Each key's default and kind."""
    keys: dict[str, tuple[Any, kinds.Kind]] = {}
    for name, spec in LOSSES.items():
        if name in _TAKEN_NAMES or not name.isidentifier():
            raise UserError(f"Rename the loss {name!r}: use one word, and none of {', '.join(_TAKEN_NAMES)}.")
        keys[f"losses.{name}.weight"] = 0.0, kinds.number(0)
        keys[f"losses.{name}.images"] = spec.images, kinds.one_of(("target", "source", "pseudo_target"))
        keys |= {f"losses.{name}.{key}": (x, _kind_like(x)) for key, x in spec.settings.items()}
    return keys


def is_of_unknown_loss(key: str) -> bool:
    """A workdir keeps such keys, so that its model opens without the file that defined the loss."""
    return key.startswith("losses.") and key.split(".")[1] not in LOSSES


def losses_in_use(config: ConfigDict) -> dict[str, ConfigDict]:
    """Their sections of the config, by name."""
    return {name: each for name, each in config.get("losses", {}).items() if each.get("weight", 0) > 0}


def settings_of_losses(config: ConfigDict) -> dict[str, Any]:
    """Of those in use, by dotted key, and as they read back from a checkpoint's JSON."""
    sections = losses_in_use(config).items()
    return {
        f"losses.{name}.{key}": x for name, each in sections for key, x in json.loads(each.to_json()).items()
    }


def require_defined(config: ConfigDict) -> None:
    for name in losses_in_use(config).keys() - LOSSES.keys():
        raise UserError(f"The loss {name} is not defined. Give the file that adds it to LOSSES as --config.")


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
