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
from t2s_jax.errors import EXAMPLES, UserError, WriteError, abridge, grouped
from t2s_jax.files import require_folder
from t2s_jax.formats import tiff
from t2s_jax.formats.frames import VIDEO_SUFFIXES, is_video
from t2s_jax.inference.segmenter import Options
from t2s_jax.inference.writing import CLASSES, ENDINGS, GEOTIFF, MaskWriter
from t2s_jax.ledger import Ledger, kept_message
from t2s_jax.progress import Progress, say, warn
from t2s_jax.threads import parallel_map
from t2s_jax.workdir.load import load


def run(arguments: Namespace) -> None:
    _require_local(arguments.output)
    jobs = plan_outputs(arguments.inputs, arguments.output)
    runtime.start(arguments)
    segmenter = load(arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher)
    ids = submission_ids(segmenter.classes) if arguments.submission else None
    require_folder(arguments.output, "--output")
    pictures = [str(path) for path in jobs if not is_video(path)]
    files = ImageFiles(pictures, [0] * len(pictures), segmenter.scale, segmenter.chosen_bands)
    for warning in files.warnings():
        warn(f"{warning} Here the keys are --config.val.scale and --config.val.bands.")
    ledger = Ledger(runtime.overwrites(arguments), warns=False)
    options = Options(arguments.native, arguments.flip, arguments.scales)
    writer = MaskWriter(segmenter, options, files.as_rgb, arguments.logits, ids, ledger)

    def predict(path: Path) -> tuple[str, str] | None:
        try:
            writer.write(path, jobs[path])
        except WriteError:
            raise
        except UserError as error:
            return str(path), str(error)
        return None

    results = parallel_map(predict, jobs, workers=len(segmenter.devices))
    faults = list(filter(None, Progress("segmenting", len(jobs), unit="file").track(results)))
    if segmenter.scale == "auto" and not isinstance(files.scale, str):
        warn(
            f"The model has seen only 8-bit images, so the values {shown(files.scale)}, measured on these "
            "inputs, were taken as black to white. --config.val.scale sets them."
        )
    say(f"Segmented {len(jobs) - len(faults)} of {len(jobs)} files into {arguments.output}")
    lines = ["\n  ".join(["These were left out:", *grouped(faults)])] if faults else []
    if lines := lines + ([kept_message(ledger.kept)] if ledger.kept else []):
        raise UserError("\n".join(lines))


def require_output(output: Path) -> None:
    _require_local(output)
    require_folder(output, "--output")


def _require_local(output: Path) -> None:
    if buckets.url_of(output):
        raise UserError("`predict` writes to a local folder. Copy that to the bucket afterwards.")


def plan_outputs(inputs: Sequence[Path], output: Path) -> dict[Path, Path]:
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
            if taken.isdisjoint(files := {place + ending for ending in ENDINGS}):
                break
        is_its_geotiff = place + GEOTIFF in originals and _has_georeference(path)
        if files & originals or f"{place}/000000{CLASSES}" in originals or is_its_geotiff:
            raise UserError(f"The result for {path} would overwrite an input. Choose another --output.")
        if numbers[name] > 1:
            renamed.append(f"{stem}{CLASSES} for {path}")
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
