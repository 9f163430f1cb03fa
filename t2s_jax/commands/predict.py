"""The command `predict`."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image

from t2s_jax.commands import runtime
from t2s_jax.datasets.discovery import walk_images
from t2s_jax.datasets.label_spaces import display_palette, submission_ids
from t2s_jax.errors import UserError
from t2s_jax.evaluation.inference import Options, Segmenter
from t2s_jax.evaluation.pictures import overlay
from t2s_jax.evaluation.tiles import Bands, classes_of
from t2s_jax.files import replacing
from t2s_jax.formats.images import read_image
from t2s_jax.progress import Progress, say, warn
from t2s_jax.threads import parallel_map
from t2s_jax.training.trained import load

ENDINGS = CLASSES, OVERLAY, LOGITS = (".png", "_overlay.jpg", ".npy")


def run(arguments: Namespace) -> None:
    jobs = plan_outputs(arguments.inputs, arguments.output)
    runtime.start(arguments)
    segmenter = load(arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher)
    ids = submission_ids(segmenter.classes) if arguments.submission else None
    options = Options(arguments.native, arguments.flip, arguments.scales)
    arguments.output.mkdir(parents=True, exist_ok=True)

    def predict(path: Path) -> str | None:
        try:
            image = read_image(path)
        except UserError as error:
            return str(error)
        _write(jobs[path], image, segmenter, options, arguments.logits, ids)
        return None

    results = parallel_map(predict, jobs, workers=len(segmenter.devices))
    faults = list(filter(None, Progress("segmenting", len(jobs), unit="image").track(results)))
    say(f"Segmented {len(jobs) - len(faults)} of {len(jobs)} images into {arguments.output}")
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
        if files & originals:
            raise UserError(f"The result for {path} would overwrite an input. Choose another --output.")
        if Path(f"{stem}{CLASSES}").exists() and not Path(f"{stem}{OVERLAY}").exists():
            raise UserError(f"{stem}{CLASSES} is not an earlier result. Move it, or choose another --output.")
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
    files = sorted(walk_images(given))
    if given.resolve() in output.resolve().parents:  # earlier results are not inputs
        files = [file for file in files if output.resolve() not in Path(file.path).resolve().parents]
    if not files:
        raise UserError(f"There are no images in {given}.")
    yield from ((Path(file.path), Path(*file.folders, file.stem)) for file in files)


def _write(
    stem: Path,
    image: np.ndarray,
    segmenter: Segmenter,
    options: Options,
    with_logits: bool,
    ids: np.ndarray | None,
) -> None:
    bands, palette = segmenter.bands(image, options=options), display_palette(segmenter.classes)
    with ExitStack() as stack:

        def scratch(ending: str) -> Path:
            return stack.enter_context(replacing(Path(f"{stem}{ending}")))

        if with_logits:
            bands = _saving(bands, scratch(LOGITS), (*image.shape[:2], len(segmenter.classes)))
        prediction = classes_of(bands)
        picture = Image.fromarray(prediction if ids is None else ids[prediction])
        if ids is None:
            picture.putpalette(palette.tobytes())
        picture.save(scratch(CLASSES))
        Image.fromarray(overlay(image, palette[prediction])).save(scratch(OVERLAY), quality=90)


def _saving(bands: Bands, path: Path, shape: tuple[int, ...]) -> Bands:
    """Passes the bands on, and appends each to a .npy file."""
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for band in bands:
            file.write(np.ascontiguousarray(band, "<f4").data)
            yield band
