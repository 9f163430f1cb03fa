"""The command `prepare`."""

import logging
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from t2s_jax.config import load_config
from t2s_jax.config.terms import roles_of
from t2s_jax.datasets.catalog import open_datasets, usable_census
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.datasets.records import origin_of, read_metadata, record_folder
from t2s_jax.datasets.tf_runtime import require_record_packages
from t2s_jax.errors import UserError
from t2s_jax.runtime.files import require_folder
from t2s_jax.runtime.progress import say
from t2s_jax.training.scales import with_measured_scales


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.changes)
    output = os.path.expanduser(arguments.output)
    require_record_packages()
    require_folder(Path(output), "--output")
    datasets = open_datasets(config, roles_of(config))
    pending = []
    config = with_measured_scales(config, datasets)
    for role, dataset in datasets.items():
        if not isinstance(dataset, FileDataset):
            raise UserError(f"`prepare` reads image files, and {role}.root holds records or is the demo.")
        census = usable_census(config, role, dataset)
        origin = origin_of(config[role], config.classes, dataset.labelled) | {"files": dataset.signature()}
        origin |= {"list": config[role].list} if config[role].list else {}
        folder = record_folder(output, config[role].name, role)
        if not (folder / "metadata.json").exists():
            pending.append((dataset, census, origin, role))
        elif _is_current(read_metadata(folder), origin, dataset):
            say(f"{role}: {folder} is up to date")
        else:
            raise UserError(
                f"{folder} holds records of other files or settings. Remove it, or choose another --output."
            )

    from t2s_jax.datasets.builders import write_records  # it loads TFDS

    logging.getLogger("absl").setLevel(logging.ERROR)
    for dataset, census, origin, role in pending:
        write_records(dataset, census, origin, role, output)
        say(f"{role}: wrote {len(dataset)} records")
    say("Train with " + " ".join(f"--config.{role}.root={output}" for role in datasets))


def _is_current(metadata: dict[str, Any], origin: dict[str, Any], dataset: FileDataset) -> bool:
    """A copy of the files is as good. Records without digests know them only by their places and times."""
    if not metadata.get("digests"):
        return metadata["origin"] == origin
    same_files = (metadata["names"], list(map(tuple, metadata["digests"]))) == (
        dataset.names,
        dataset.digests(),
    )
    return same_files and metadata["origin"] | {"files": ""} == origin | {"files": ""}
