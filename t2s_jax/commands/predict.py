"""The command `predict`."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path

from t2s_jax import buckets
from t2s_jax.commands import runtime
from t2s_jax.datasets.finding.walking import is_picture, walk_files
from t2s_jax.datasets.label_spaces import submission_ids
from t2s_jax.datasets.reading.image_files import ImageFiles, shown
from t2s_jax.errors import UserError
from t2s_jax.files import require_folder
from t2s_jax.formats import tiff
from t2s_jax.formats.frames import VIDEO_SUFFIXES, is_video
from t2s_jax.inference.segmenter import Options
from t2s_jax.inference.writing import CLASSES, ENDINGS, GEOTIFF, OVERLAY, MaskWriter
from t2s_jax.progress import Progress, say, warn
from t2s_jax.threads import parallel_map
from t2s_jax.workdir.load import load


def run(arguments: Namespace) -> None:
    if buckets.url_of(arguments.output):
        raise UserError("`predict` writes to a local folder. Copy that to the bucket afterwards.")
    jobs = plan_outputs(arguments.inputs, arguments.output)
    runtime.start(arguments)
    segmenter = load(arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher)
    ids = submission_ids(segmenter.classes) if arguments.submission else None
    require_folder(arguments.output, "--output")
    pictures = [str(path) for path in jobs if not is_video(path)]
    files = ImageFiles(pictures, [0] * len(pictures), segmenter.scale, segmenter.chosen_bands)
    for warning in files.warnings():
        warn(f"{warning} Here the keys are --config.val.scale and --config.val.bands.")
    options = Options(arguments.native, arguments.flip, arguments.scales)
    writer = MaskWriter(segmenter, options, files.as_rgb, arguments.logits, ids)

    def predict(path: Path) -> str | None:
        try:
            writer.write(path, jobs[path])
        except UserError as error:
            return str(error)
        return None

    results = parallel_map(predict, jobs, workers=len(segmenter.devices))
    faults = list(filter(None, Progress("segmenting", len(jobs), unit="file").track(results)))
    if segmenter.scale == "auto" and not isinstance(files.scale, str):
        warn(
            f"The model has seen only 8-bit images, so the values {shown(files.scale)}, measured on these "
            "inputs, were taken as black to white. --config.val.scale sets them."
        )
    say(f"Segmented {len(jobs) - len(faults)} of {len(jobs)} files into {arguments.output}")
    if faults:
        raise UserError("These were left out:\n  " + "\n  ".join(faults))


def plan_outputs(inputs: Sequence[Path], output: Path) -> dict[Path, Path]:
    """For each image, its outputs' path without an ending. No two images share an output."""
    wishes: dict[Path, tuple[Path, Path]] = {}
    for given in inputs:
        for path, name in _images_in(given, output):
            wishes.setdefault(path.parent.resolve() / path.name, (path, name))
    originals = {str(path.resolve()).casefold() for path in wishes}
    jobs: dict[Path, Path] = {}
    taken: set[str] = set()
    for path, name in wishes.values():
        stem, number = output / name, 1
        while taken & (files := {f"{stem.resolve()}{ending}".casefold() for ending in ENDINGS}):
            number += 1
            stem = output / f"{name}_{number}"
        frames = f"{stem.resolve()}/000000{CLASSES}".casefold()
        geotiff = f"{stem.resolve()}{GEOTIFF}".casefold()
        if files & originals or frames in originals or (geotiff in originals and _has_georeference(path)):
            raise UserError(f"The result for {path} would overwrite an input. Choose another --output.")
        if Path(f"{stem}{CLASSES}").exists() and not Path(f"{stem}{OVERLAY}").exists():
            raise UserError(f"{stem}{CLASSES} is not an earlier result. Move it, or choose another --output.")
        if (
            Path(f"{stem}{GEOTIFF}").exists()
            and not Path(f"{stem}{OVERLAY}").exists()
            and _has_georeference(path)
        ):
            raise UserError(f"{stem}{GEOTIFF} is not an earlier result. Move it, or choose another --output.")
        if number > 1:
            warn(f"Another input has the name of {path}, so its result is {stem}{CLASSES}")
        taken |= files
        jobs[path] = stem
    return jobs


def _images_in(given: Path, output: Path) -> Iterator[tuple[Path, Path]]:
    if not given.exists():
        raise UserError(f"There is no image or folder {given}.")
    if not given.is_dir():
        yield given, Path(given.stem)
        return
    files = sorted(walk_files(given, lambda suffix: is_picture(suffix) or suffix in VIDEO_SUFFIXES))
    if given.resolve() in output.resolve().parents:  # earlier results are not inputs
        files = [file for file in files if output.resolve() not in Path(file.path).resolve().parents]
    if not files:
        raise UserError(f"There are no images in {given}.")
    yield from ((Path(file.path), Path(*file.folders, file.stem)) for file in files)


def _has_georeference(path: Path) -> bool:
    try:
        return bool((header := tiff.header_of(path)) and header.geo_tags)
    except UserError:
        return False
