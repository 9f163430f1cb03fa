"""Reads config files, and the command line's changes to them."""

import ast
import json
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from t2s_jax.config.resolving import checked, flat_settings, forget_data_set, resolve
from t2s_jax.config.stored import from_json, lacking_keys
from t2s_jax.constants import ROLES
from t2s_jax.errors import UserError, abridge, suggestion
from t2s_jax.runtime import buckets

_PACKAGE = Path(__file__).parents[1]
# A wheel has the configs inside the package; a checkout has them beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def shipped_names() -> list[str]:
    return sorted(p.relative_to(SHIPPED).with_suffix("").as_posix() for p in SHIPPED.rglob("*.py"))


def shipped(name: str) -> ConfigDict:
    """A config that comes with the package, for another config to build on.

    Args:
        name: that of a file in `configs/`, without its ending.

    Example:
        >>> config = t2s_jax.shipped("gta2cs_mitb5")
        >>> config.model.encoder = "mit_b2"
    """
    return read_config(SHIPPED / f"{name}.py")


def find_config(name: str | Path) -> Path:
    if buckets.located(path := Path(name).expanduser()).is_file():
        return path
    short = str(name).removeprefix("configs/").removesuffix(".py")
    if short in shipped_names():
        return SHIPPED / f"{short}.py"
    raise UserError(
        f"There is no config {name}.{suggestion(short, shipped_names())} Give a file, or one of: "
        + ", ".join(shipped_names())
    )


def read_config(name: str | Path) -> ConfigDict:
    """What a file's `get_config` returns, or a workdir's config.json holds; not yet checked."""
    path = find_config(name)
    try:
        if path.suffix.lower() == ".json":
            stored = json.loads(buckets.located(path).read_bytes())
            if "environment" in stored and (lacking := lacking_keys(stored)):
                raise UserError(
                    f"{path} lacks {abridge(lacking)}, which it had when it was written. Copy the run's "
                    "value back from checkpoints/<step>/meta/metadata."
                )
            return from_json(stored)
        namespace: dict[str, Any] = {"__file__": str(path), "__name__": path.stem}
        exec(compile(buckets.located(path).read_bytes(), str(path), "exec"), namespace)
        config = namespace["get_config"]() if "get_config" in namespace else None
    except UserError:
        raise
    except Exception as error:  # the file is the user's program
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise UserError(f"{place}: {type(error).__name__}: {error}") from error
    if not isinstance(config, ConfigDict):
        raise UserError(f"{path} must define get_config(), which returns a ConfigDict.")
    return config


def with_changes(config: ConfigDict, changes: Mapping[str, Any]) -> ConfigDict:
    """A copy with new values for dotted keys. A value may be text from a command line."""
    config = ConfigDict(config.to_dict(), type_safe=False)
    for role in ROLES:
        if role in config and f"{role}.name" in changes and changes[f"{role}.name"] != config[role].name:
            forget_data_set(config, role, changes[f"{role}.name"])
    tree = config.to_dict()
    changes = _size_for_inference(config, changes) | dict(changes)
    for key, value in changes.items():
        *sections, leaf = key.split(".")
        parsed = _parsed(key, value)
        section = tree
        for name in sections:
            section = section.setdefault(name, {})
        section[leaf] = parsed
    return ConfigDict(tree, type_safe=False)


def _size_for_inference(config: ConfigDict, changes: Mapping[str, Any]) -> dict[str, Any]:
    """A `val.size` that equals the size of training stays equal to it."""
    flat = flat_settings(config)
    has_target = "none" not in (
        str((flat | dict(changes)).get(f"target.{k}")).lower() for k in ("name", "root")
    )
    key = "target.size" if has_target else "source.size"
    size = flat.get("val.size", "auto")
    follows = key in changes and size != "auto" and list(size) == list(flat.get(key, ()))
    return {"val.size": changes[key]} if follows else {}


def load_config(name: str | Path, changes: Mapping[str, Any] | None = None) -> ConfigDict:
    """Reads a config, checks it, and replaces each `auto` by what it stands for.

    Args:
        name: a Python file with `get_config()`, a workdir's config.json, or a shipped config's name.
        changes: new values for dotted keys, as `--config.KEY=VALUE` gives them.

    Raises:
        UserError: a key is unknown, a value is impossible, or two settings conflict.

    Example:
        >>> t2s_jax.load_config("gta2cs_mitb5", {"model.encoder": "mit_b0"}).model.pretrained
        'nvidia/mit-b0'
    """
    config = read_config(name)
    if "sweep" in config:
        raise UserError(f"{name} describes a sweep. Run it with the command `sweep`.")
    return resolve(with_changes(config, changes or {}))


def literal(value: Any) -> Any:
    try:
        return ast.literal_eval(value) if isinstance(value, str) else value
    except (ValueError, SyntaxError):
        return value


def _parsed(key: str, value: Any) -> Any:
    try:
        return checked(key, literal(value))
    except UserError as error:
        try:
            return checked(key, value)  # text that only looks like a literal: a folder called 2024
        except UserError:
            raise error from None
