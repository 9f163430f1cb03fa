"""The input pipeline on all cores, from files and from records, at `gta2cs_mitb5`'s sizes."""

import argparse
import tempfile

from benchmarks.timing import Figures, alone, seconds_of, show
from t2s_jax.commands.cli import main as command_line
from t2s_jax.config import load_config
from t2s_jax.datasets.batching.pipeline import batches
from t2s_jax.datasets.catalog import open_datasets
from t2s_jax.training.data import prepare_inputs

STEPS = 40


def read(changes: dict[str, str]) -> Figures:
    config = load_config("gta2cs_mitb5", changes)
    cropper = prepare_inputs(config, open_datasets(config, ["source", "target"])).cropper
    list(batches(cropper, range(2), 2))
    return {"images_per_second": 4 * STEPS / seconds_of(lambda: all(batches(cropper, range(STEPS), 2)))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gta5", help="a folder with a few of its pairs")
    parser.add_argument("cityscapes", help="likewise")
    arguments = parser.parse_args()
    roots = {"source.root": arguments.gta5, "target.root": arguments.cityscapes}
    files = show("files", alone(read, roots))
    with tempfile.TemporaryDirectory() as folder:
        changes = [f"--config.{key}={root}" for key, root in (roots | {"val.root": "none"}).items()]
        command_line(["prepare", "--config", "gta2cs_mitb5", "--output", folder, *changes])
        records = alone(read, dict.fromkeys(roots, folder))
    show("records", records | {"ratio": records["images_per_second"] / files["images_per_second"]})


if __name__ == "__main__":
    main()
