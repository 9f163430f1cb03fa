"""The command `predict`."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from t2s_jax import buckets
from t2s_jax.commands import runtime
from t2s_jax.datasets.finding.own_results import results_among
from t2s_jax.datasets.finding.photo_or_mask import masks_among
from t2s_jax.datasets.finding.walking import is_picture, suffix_of, walk_files
from t2s_jax.datasets.label_spaces import submission_ids
from t2s_jax.datasets.reading.image_files import ImageFiles, shown
from t2s_jax.errors import EXAMPLES, UserError, abridge, grouped
from t2s_jax.files import require_folder
from t2s_jax.formats import tiff
from t2s_jax.formats.frames import VIDEO_SUFFIXES, is_video
from t2s_jax.formats.intensity import measured_scale
from t2s_jax.inference.predicting import Prediction, recipe_of
from t2s_jax.inference.segmenter import Options, Segmenter
from t2s_jax.inference.writing import (
    CLASSES,
    CONFIDENCE,
    ENDINGS,
    FORMAT_ENDINGS,
    GEOTIFF,
    LOGITS,
    OVERLAY,
    MaskWriter,
)
from t2s_jax.ledger import Ledger, kept_message
from t2s_jax.progress import say, warn
from t2s_jax.runtime.stopping import stopping_at_once
from t2s_jax.workdir.load import open_trained


def run(arguments: Namespace) -> None:
    _require_local(arguments.output)
    # A program that builds its own arguments may not know the later flags.
    arguments = Namespace(**{"format": "png", "no_overlay": False, "confidence": False} | vars(arguments))
    if arguments.submission and arguments.format != "png":
        raise UserError("--submission writes PNG files. Leave out --format.")
    endings = (
        FORMAT_ENDINGS[arguments.format],
        OVERLAY,
        LOGITS,
        *([CONFIDENCE] if arguments.confidence else []),
    )
    jobs = plan_outputs(arguments.inputs, arguments.output, endings)
    runtime.start(arguments)
    trained = open_trained(arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher)
    segmenter = Segmenter(trained.config, trained.variables)
    ids = submission_ids(segmenter.classes) if arguments.submission else None
    require_folder(arguments.output, "--output")
    files = _image_files([path for path in jobs if not is_video(path)], segmenter)
    ledger = Ledger(runtime.overwrites(arguments), warns=False)
    options = Options(arguments.native, arguments.flip, arguments.scales)
    writer = MaskWriter(
        segmenter, options, files.as_rgb, arguments.logits, ids, ledger,
        arguments.format, not arguments.no_overlay, arguments.confidence,
    )  # fmt: skip
    recipe = recipe_of(trained.config, trained.variables, writer, files.scale)
    prediction = Prediction(writer, recipe, jobs, arguments.output)
    done = {} if runtime.overwrites(arguments) else prediction.done()
    with stopping_at_once():
        faults = prediction.segment([path for path in jobs if path not in done])
    prediction.write_tables()

    if segmenter.scale == "auto" and not isinstance(files.scale, str):
        warn(
            f"The model has seen only 8-bit images, so the values {shown(files.scale)}, measured on these "
            "inputs, were taken as black to white. --config.val.scale sets them."
        )
    if edited := [file for results in done.values() for file in results if ledger.protects(file)]:
        warn(kept_message(edited))
    earlier = f" ({len(done)} of them were already done, and are skipped)" if done else ""
    say(f"Segmented {len(jobs) - len(faults)} of {len(jobs)} files into {arguments.output}{earlier}")
    lines = ["\n  ".join(["These were left out:", *grouped(faults)])] if faults else []
    if lines := lines + ([kept_message(ledger.kept)] if ledger.kept else []):
        raise UserError("\n".join(lines))


def _image_files(pictures: list[Path], segmenter: Segmenter) -> ImageFiles:
    files = ImageFiles(list(map(str, pictures)), [0] * len(pictures), segmenter.scale, segmenter.chosen_bands)
    for warning in files.warnings():
        warn(f"{warning} Here the keys are --config.val.scale and --config.val.bands.")
    if files.scale == "auto" and (samples := files.samples()):
        files.scale = measured_scale(samples)  # now, since earlier results hold only at the same scale
    return files


def require_output(output: Path) -> None:
    _require_local(output)
    require_folder(output, "--output")


def _require_local(output: Path) -> None:
    if buckets.url_of(output):
        raise UserError("`predict` writes to a local folder. Copy that to the bucket afterwards.")


def plan_outputs(inputs: Sequence[Path], output: Path, endings: Sequence[str] = ENDINGS) -> dict[Path, Path]:
    """For each image, its outputs' path without an ending. No two images share an output."""
    wishes: dict[Path, tuple[Path, Path]] = {}
    for path, name in _images_among(inputs, output):
        wishes.setdefault(path.parent.resolve() / path.name, (path, name))
    originals = {str(path.resolve()).casefold() for path in wishes}
    jobs: dict[Path, Path] = {}
    taken, numbers, renamed = set[str](), Counter[Path](), []
    for path, name in wishes.values():
        while True:
            numbers[name] += 1
            stem = output / (name if numbers[name] == 1 else f"{name}_{numbers[name]}")
            place = str(stem.resolve()).casefold()
            if taken.isdisjoint(files := {place + ending for ending in endings}):
                break
        is_its_geotiff = CLASSES in endings and place + GEOTIFF in originals and _has_georeference(path)
        if files & originals or f"{place}/000000{CLASSES}" in originals or is_its_geotiff:
            raise UserError(f"The result for {path} would overwrite an input. Choose another --output.")
        if numbers[name] > 1:
            renamed.append(f"{stem}{endings[0]} for {path}")
        taken |= files
        jobs[path] = stem
    if renamed:
        examples = abridge(renamed, EXAMPLES)
        warn(f"{len(renamed)} inputs have another's name, so their results are numbered: {examples}")
    return jobs


def _images_among(inputs: Sequence[Path], output: Path) -> Iterator[tuple[Path, Path]]:
    """Each with its result's name. A shell's *.jpg also names the overlays of an earlier call."""
    ledger = Ledger()
    for given in inputs:
        if not given.exists():
            raise UserError(f"There is no image or folder {given}.")
        if given.is_dir():
            yield from _images_in(given, output)
        elif len(inputs) == 1 or not ledger.wrote(given):
            yield given, Path(given.stem)


def _images_in(folder: Path, output: Path) -> Iterator[tuple[Path, Path]]:
    files = sorted(walk_files(folder, lambda suffix: is_picture(suffix) or suffix in VIDEO_SUFFIXES))
    if folder.resolve() in output.resolve().parents:  # it may hold an earlier release's results
        files = [file for file in files if output.resolve() not in Path(file.path).resolve().parents]
    results = results_among(files)
    masks = masks_among(
        [file for file in files if file not in results and is_picture(suffix_of(file))], folder
    )
    if left_out := sorted(results | masks):
        examples = abridge((file.path for file in left_out), EXAMPLES)
        say(f"{len(left_out)} files are masks or earlier results, and are left out: {examples}")
    if not (files := [file for file in files if file not in results and file not in masks]):
        raise UserError(f"There are no images in {folder}.")
    yield from ((Path(file.path), Path(*file.folders, file.stem)) for file in files)


def _has_georeference(path: Path) -> bool:
    try:
        return bool((header := tiff.header_of(path)) and header.geo_tags)
    except UserError:
        return False
