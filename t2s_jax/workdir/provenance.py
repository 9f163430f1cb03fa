"""provenance.json: the content of the data that a run was trained and scored on, and its latest config."""

import json
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from t2s_jax.config.stored import from_json
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import EXAMPLES, UserError, abridge
from t2s_jax.runtime import buckets
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.workdir.folder import Workdir
from t2s_jax.workdir.migrate import comparable_digests, config_without_provenance

Contents = dict[str, list[str]]
"""By an image's name: what `Dataset.digests` gives, or nothing where that is not known."""


class Provenance(NamedTuple):
    config: ConfigDict
    """Of the latest start. Its `val` is the last that was given."""
    data: dict[str, Contents]
    """By role. It is empty if the workdir does not know its data."""
    pretrained: dict[str, Any] | None = None
    """The `name`, `revision` and `sha256` of the weights that the run started from."""
    history: Sequence[dict[str, Any]] = ()
    """For each change of the training data: its `step`, the `changes`, and those files' `earlier` digests."""
    unreadable: Sequence[Sequence[str]] = ()
    """The role and name of each image that has stopped the run, and that may therefore be mended."""


def contents_of(dataset: Dataset) -> Contents:
    if (digests := dataset.digests()) is None:
        return {name: [] for name in dataset.names}
    return {name: list(each) for name, each in zip(dataset.names, digests, strict=True)}


def read_provenance(workdir: Workdir) -> Provenance | None:
    if (path := buckets.located(workdir.provenance)).exists():
        try:
            stored = json.loads(path.read_bytes())
            return Provenance(**stored | {"config": from_json(stored["config"])})
        except (ValueError, KeyError, TypeError) as error:
            raise UserError(f"{workdir.provenance} is damaged, or is not a run's. Move it away.") from error
    config = config_without_provenance(workdir)
    return None if config is None else Provenance(config, {})


def write_provenance(workdir: Workdir, provenance: Provenance) -> None:
    content = provenance._asdict() | {"config": provenance.config.to_dict()}
    Ledger(overwrite=True).write_text(workdir.provenance, json.dumps(content))


def changed_names(then: Contents, now: Contents) -> dict[str, list[str]]:
    """The images' names, by what has happened to them. To rename files is no change."""
    now = comparable_digests(then, now)
    if all(now.values()) and Counter(map(tuple, then.values())) == Counter(map(tuple, now.values())):
        return {}
    both = [name for name in now if now[name] and then.get(name)]
    found = {
        "images have changed": [name for name in both if now[name][0] != then[name][0]],
        "labels have changed": [name for name in both if now[name][1:] != then[name][1:]],
        "images are new": [name for name in now if name not in then],
        "images are gone": [name for name in then if name not in now],
    }
    return {what: names for what, names in found.items() if names}


def changes(role: str, then: Contents, now: Contents) -> list[str]:
    """What has happened to a role's data, in words."""
    found = changed_names(then, now).items()
    return [f"{role}: {len(names)} {what}: {abridge(names, EXAMPLES)}" for what, names in found]
