"""The command `analyze`."""

from argparse import Namespace
from typing import Any

from t2s_jax.commands import runtime
from t2s_jax.commands.tables import figure, plain_table, short_names
from t2s_jax.datasets.catalog import open_datasets, usable_census
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.errors import UserError
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.packages import require
from t2s_jax.runtime.progress import say
from t2s_jax.studies.analysis import MEASURES, analyse
from t2s_jax.workdir.load import open_trained

COLUMNS = {"miou": "mIoU", "miou_16": "of 16 classes", "source_miou": "source mIoU"} | MEASURES


def run(arguments: Namespace) -> None:
    require("`analyze`", "sklearn", "matplotlib")
    from t2s_jax.studies.figures import figure_files, save_figures

    ledger = runtime.ledger_for(
        arguments, arguments.output / "analysis.json", *figure_files(arguments.output)
    )
    runtime.start(arguments)
    paths = short_names(arguments.checkpoint)
    opened = {
        name: open_trained(path, arguments.config, arguments.changes, arguments.teacher)
        for name, path in paths.items()
    }
    # All are measured on the first one's data.
    config = next(iter(opened.values())).config
    if others := [paths[name] for name, each in opened.items() if each.config.classes != config.classes]:
        raise UserError(f"{others[0]} has other classes than {arguments.checkpoint[0]}. Analyze it alone.")
    datasets = open_datasets(config, ["source", "val"])
    usable_census(config, "val", datasets["val"])

    palette = palette_of(config)
    analyses = {}
    for name, trained in opened.items():
        say(f"Analysing {paths[name]}")
        for role, dataset in datasets.items():
            dataset.size = trained.config[role].size
        segmenter = Segmenter(trained.config, trained.variables)
        segmenter.palette = palette
        analyses[name] = analyse(segmenter, datasets["source"], datasets["val"], arguments.images)
    numbers: dict[str, dict[str, Any]] = {
        name: {"checkpoint": paths[name], "step": opened[name].step} | analysis.numbers
        for name, analysis in analyses.items()
    }
    ledger.write_json(arguments.output / "analysis.json", numbers)
    save_figures(analyses, config.classes, palette, arguments.output, ledger)
    columns = {key: title for key, title in COLUMNS.items() if key in numbers[name]}
    rows = [(name, *(figure(each[key], 3) for key in columns)) for name, each in numbers.items()]
    print(plain_table([("checkpoint", *columns.values()), *rows]))
