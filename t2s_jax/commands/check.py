"""The command `check`."""

import shlex
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict
from PIL import Image

from t2s_jax.commands import runtime
from t2s_jax.commands.tables import plain_table
from t2s_jax.config import load_config
from t2s_jax.config.terms import roles_of
from t2s_jax.datasets.batching.rare_classes import rare_classes
from t2s_jax.datasets.catalog import open_dataset, take_census
from t2s_jax.datasets.dataset import Census, Dataset
from t2s_jax.datasets.finding.class_names import background_in
from t2s_jax.datasets.finding.folder import NoLabels, list_folder
from t2s_jax.datasets.guesses import as_flags, described
from t2s_jax.datasets.palettes import palette_of
from t2s_jax.datasets.reading.image_files import shown
from t2s_jax.datasets.reading.on_disk import FileDataset
from t2s_jax.errors import UserError, grouped
from t2s_jax.evaluation.metrics import evenly_spaced
from t2s_jax.formats.images.decoding import read_image
from t2s_jax.formats.sizes import resize_label
from t2s_jax.inference.pictures import Row, mask_panel, montage, panel, tinted, with_legend
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map
from t2s_jax.training.data import NO_RARE_CLASSES, engine_pictures
from t2s_jax.training.scales import with_measured_scales

SHEET_IMAGES = 4


def run(arguments: Namespace) -> None:
    folder = arguments.folder
    if (folder is None) == (arguments.config is None):
        raise UserError("Give either a FOLDER or a --config to check.")
    if folder is None:
        config = load_config(arguments.config, arguments.changes)
        roles = roles_of(config)
        name = Path(arguments.config).stem
    else:
        (config, roles) = _for_folder(folder, arguments.changes)
        name = folder.resolve().name
    output = arguments.output or Path("runs") / f"{name}_check.json"
    sheet = arguments.sheet or output.with_name(f"{output.stem}_sheet.png")
    ledger = runtime.ledger_for(arguments, arguments.output, arguments.sheet)
    results, rows = _check_roles(config, [arguments.only] if arguments.only else roles)
    if arguments.output:
        ledger.write_json(arguments.output, results)
    if rows:
        picture = montage(rows)
        if any("label" in row.panels for row in rows):
            picture = with_legend(picture, config.classes, palette_of(config))
        with ledger.replacing(sheet) as scratch:
            Image.fromarray(picture).save(scratch, "PNG")
        wanted = "images look right" if roles == ["target"] else "labels fit their images"
        if sheet not in ledger.kept:
            print(f"See that the {wanted}: {sheet}")
    if count := sum(len(result["problems"]) for result in results.values()):
        raise UserError(f"Training could not use this data. Problems, listed above: {count}.")
    if folder is not None:
        folders = ["LABELLED_FOLDER", str(folder)] if roles == ["target"] else [str(folder), "NEW_IMAGES"]
        changes = [f"--config.{key}={value}" for key, value in arguments.changes.items()]
        print(f"Next: {shlex.join(['t2s', 'adapt', *folders, *changes])}")


def _for_folder(folder: Path, changes: dict[str, Any]) -> tuple[ConfigDict, list[str]]:
    """A config that reads the folder, and the roles that it can play."""
    if not folder.exists():
        raise UserError(f"There is no folder {folder}.")
    data: dict[str, Any] = {f"{role}.root": str(folder) for role in ("source", "target", "val")}
    for role in ("target", "val"):
        data |= {
            key.replace("source.", f"{role}."): v for key, v in changes.items() if key.startswith("source.")
        }
    data |= {"classes": "auto", "rare_classes.enabled": False} | changes
    try:
        config = load_config("custom", data)
        open_dataset(config, "source")
    except NoLabels as error:
        print(f"No labels were found, so this folder can be a target. If it should have some: {error}")
        return load_config("custom", data | {"classes": "background,object"}), ["target"]
    with suppress(UserError):
        if list_folder(config.val, False).images != list_folder(config.source, False).images:
            return config, ["source", "val"]
    return config, ["source"]


def _check_roles(config: ConfigDict, roles: list[str]) -> tuple[dict[str, dict[str, Any]], list[Row]]:
    results: dict[str, dict[str, Any]] = {}
    datasets = {}
    rows = []
    for role in roles:
        try:
            datasets[role] = open_dataset(config, role)
        except UserError as error:
            results[role] = {"images": 0, "pixels": {}, "problems": [str(error)], "warnings": []}
    with_measured_scales(config, datasets)
    for role in roles:
        if role in datasets:
            results[role] = _inspect(config, role, datasets[role])
            rows += _sheet_rows(config, role, datasets[role])
        _print(role, results[role])
    return {role: results[role] for role in roles}, rows


def _inspect(config: ConfigDict, role: str, dataset: Dataset) -> dict[str, Any]:
    census = take_census(config, role, dataset, thorough=True)
    totals = census.pixels.sum(0, dtype=int).tolist()
    result: dict[str, Any] = {
        "images": len(set(map(dataset.picture_name, range(len(dataset))))),
        "pixels": {name: total for name, total in zip(config.classes, totals, strict=True) if total},
        "problems": census.problems,
        "warnings": census.warnings,
        "layout": list(dataset.notes),
        "guessed": as_flags(role, dataset.guesses),
        "faulty_files": census.faulty,
    }
    if isinstance(dataset, FileDataset) and not isinstance(dataset.images.scale, str):
        result["layout"].append(
            f"in images of more than 8 bits, the values {shown(dataset.images.scale)} are black to white"
        )
    if dataset.labelled:
        result["classes"] = list(config.classes)
    if role == "source" and config.rare_classes.enabled:
        result["rare_class_sampling"] = _rare_class_draws(config, census)
    if role == "source":
        census.problems += [
            fault for fault in _picture_faults(config, dataset) if fault not in census.problems
        ]
    return result


def _picture_faults(config: ConfigDict, source: Dataset) -> list[str]:
    """Of the style pictures and the translated images."""
    try:
        styles, translation = engine_pictures(config, source)
    except UserError as error:
        return [str(error)]

    def fault(item: str | int) -> tuple[str, str] | None:
        try:
            if isinstance(item, str):
                read_image(item)
            elif translation is not None:
                translation(item, source[item].image.shape[:2])
        except UserError as error:
            return item if isinstance(item, str) else source.names[item], str(error)
        return None

    items: list[str | int] = [*styles, *range(len(source) if translation else 0)]
    return grouped(filter(None, Progress("reading pictures", len(items)).track(parallel_map(fault, items))))


def _rare_class_draws(config: ConfigDict, census: Census) -> dict[str, Any]:
    if (rare := rare_classes(config, census)) is None:
        census.warnings.append(NO_RARE_CLASSES)
        return {}
    return {
        name: {"probability": float(probability), "images": len(images)}
        for name, probability, images in zip(config.classes, rare.probability, rare.images, strict=True)
        if len(images)
    }


def _sheet_rows(config: ConfigDict, role: str, dataset: Dataset) -> list[Row]:
    rows = []
    palette = palette_of(config)
    for index in evenly_spaced(range(len(dataset)), SHEET_IMAGES):
        with suppress(UserError):  # it is among the problems
            image, label = dataset[index]
            panels = {role: panel(image)}
            if label is not None:
                label = resize_label(label, image.shape[:2])
                panels["under its label"] = tinted(
                    panels[role], label, palette, background_in(config.classes)
                )
                panels["label"] = mask_panel(label, palette)
            rows.append(Row(dataset.names[index], panels))
    return rows


def _print(role: str, result: dict[str, Any]) -> None:
    print(f"{role}: {result['images']} images")
    for note in result.get("layout", ()):
        print(f"  {note}")
    for line in described(result.get("guessed", {})):
        print(f"  {line}")
    total = sum(result["pixels"].values())
    draws = result.get("rare_class_sampling")
    rows = [["class", "pixels", "share", *(("drawn", "from images") if draws else ())]]
    for name, pixels in result["pixels"].items():
        rows.append([name, f"{pixels:,}", f"{pixels / total:.2%}"])
        if draws:
            draw = draws.get(name, {"probability": 0, "images": 0})
            rows[-1] += [f"{draw['probability']:.2%}", str(draw["images"])]
    if total:
        print(plain_table(rows))
    for kind in ("warning", "problem"):
        for message in result[f"{kind}s"]:
            print(f"{kind}: {message}")
    print()
