"""Sweeps: named variants of a config, each run with several seeds."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from t2s_jax.augment.mixes import MIXES
from t2s_jax.augment.translation import ENGINES
from t2s_jax.config import kinds
from t2s_jax.config.loading import literal, read_config, with_changes
from t2s_jax.config.presets import SUPERVISED, on_demo_data
from t2s_jax.config.resolving import resolve
from t2s_jax.errors import UserError, suggestion
from t2s_jax.losses.own import LOSSES
from t2s_jax.losses.pseudo_labels import PSEUDO_LABELS
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.models.network import DECODERS

_TABLES: tuple[dict[str, Any], ...] = (LOSSES, ENCODERS, DECODERS, ENGINES, PSEUDO_LABELS, MIXES)


class Variant(NamedTuple):
    name: str
    settings: Mapping[str, Any] = {}
    """New values for dotted keys."""
    published: float | None = None
    """The paper's mIoU."""
    config: str = ""
    """A shipped config's name or a file, in place of the sweep's base."""
    seeds: tuple[int, ...] = ()
    """In place of the sweep's seeds."""
    versus: str = ""
    """A variant from which the table also gives this one's difference, paired by seed."""
    published_13: float | None = None
    """The paper's mIoU over 13 classes."""


ARMS = (Variant("source-only", SUPERVISED), Variant("self-training", {"pull.weight": 0}), Variant("T2S-DA"))
"""The method and its two baselines."""
PAIRED_ARMS = (*ARMS[:2], ARMS[2]._replace(versus="self-training"))
"""The same, with a column for what the pull loss adds."""


def target_only(base: ConfigDict) -> Variant:
    """The bound that the target's own labels give, with one seed. They must be stored as `val`'s are."""
    data = {f"source.{key}": base.target[key] for key in ("name", "split", "size", "list")}
    return Variant("target-only", SUPERVISED | data | {"source.label_map": base.val.label_map}, seeds=(0,))


class Run(NamedTuple):
    variant: Variant
    config: ConfigDict
    chosen: bool = True
    """False if `sweep.only` leaves it out. The table has it all the same."""
    tables: Sequence[Mapping[str, Any]] = ()
    """The entries of `_TABLES` as its config's file left them. Another variant's may use the same names."""

    def registered(self) -> AbstractContextManager[None]:
        """Its config means what it should only within this block."""
        return _with_entries(self.tables)

    @property
    def folder(self) -> Path:
        return Path(_folder_name(self.variant.name)) / f"seed{self.config.seed}"


def sweep(
    base: ConfigDict, variants: Iterable[Variant], seeds: Iterable[int] = (0, 1, 2), metric: str = "miou"
) -> ConfigDict:
    """What a sweep's `get_config` returns. `metric` is the key of eval.json that the table shows."""
    with base.unlocked():
        base.sweep = {"variants": [v._asdict() for v in variants], "seeds": tuple(seeds), "metric": metric}
    return base


def tuning_sweep(base: ConfigDict, variants: Iterable[Variant], steps: int) -> ConfigDict:
    """Trials that are scored on the target's train split, with a seed that no reported run has."""
    base.steps = steps
    base.val.split = "train"
    return sweep(base, variants, seeds=(10,))


def load_sweep(name: str | Path, changes: Mapping[str, Any], on_demo: bool = False) -> tuple[list[Run], str]:
    """Every run with its checked config, and the metric. A variant's settings outrank `changes`."""
    tree = read_config(name).to_dict()
    if "sweep" not in tree:
        raise UserError(f"{name} names no runs. See configs/sweeps/ for configs that do.")
    plan = tree.pop("sweep")
    changes = dict(changes)
    variants = [Variant(**variant) for variant in plan["variants"]]
    names = [variant.name for variant in variants]
    if len(set(map(_folder_name, names))) < len(names):
        raise UserError(f"Two variants in {name} have the same name, but for case or punctuation.")
    if "seed" in changes:
        raise UserError("A sweep sets each run's seed. Use --config.sweep.seeds='(0, 1)'.")
    seeds = _several("sweep.seeds", kinds.whole(0), changes.pop("sweep.seeds", plan["seeds"]))
    only = changes.pop("sweep.only", names)
    only = [only] if only in names else _several("sweep.only", kinds.text, only)
    for wanted in {*only, *(variant.versus for variant in variants if variant.versus)} - set(names):
        raise UserError(f"{name} has no variant {wanted}.{suggestion(wanted, names)}")

    runs = []
    for variant in variants:
        before = [dict(table) for table in _TABLES]
        base = read_config(variant.config) if variant.config else ConfigDict(tree, type_safe=False)
        tables = [dict(table) for table in _TABLES]
        settings = changes | dict(variant.settings)
        if on_demo:
            base = on_demo_data(base)
            settings = _for_demo(settings)
        elif settings.get("source.name") == base.target.name != base.source.name:
            # A target-only run finds its labels where the others find the target.
            settings["source.root"] = settings.get("target.root", base.target.root)
        for seed in variant.seeds or seeds:
            config = resolve(with_changes(base, settings | {"seed": seed}))
            runs.append(Run(variant, config, variant.name in only, tables))
        for table, entries in zip(_TABLES, before, strict=True):
            table.update(entries)  # new names stay, since a module that adds them is imported only once
    return runs, plan["metric"] if not on_demo else "miou"


@contextmanager
def _with_entries(tables: Sequence[Mapping[str, Any]]) -> Iterator[None]:
    before = [dict(table) for table in _TABLES]
    for table, entries in zip(_TABLES, tables, strict=False):
        table.update(entries)
    try:
        yield
    finally:
        for table, entries in zip(_TABLES, before, strict=True):
            table.update(entries)


def _for_demo(settings: dict[str, Any]) -> dict[str, Any]:
    """Stands drawn scenes in for the real data that a variant names."""
    kept = {key: value for key, value in settings.items() if not key.startswith("source.")}
    if "model.encoder" in kept:
        kept["model.encoder"] = f"{ENCODERS[kept['model.encoder']].family}_tiny"
    on_target = settings.get("source.name", "demo") != "demo" or "source.list" in settings
    return kept | {"translation.folder": "demo"} | ({"source.split": "dusk"} if on_target else {})


def _several(key: str, kind: kinds.Kind, value: Any) -> tuple[Any, ...]:
    try:
        return kinds.several(kind, 1, distinct=True)(literal(value))
    except ValueError as error:
        raise UserError(f"{key} must be {error}, not {value!r}.") from None


def _folder_name(name: str) -> str:
    return re.sub(r"[^\w.+=-]+", "_", name.lower()).strip("._") or "_"
