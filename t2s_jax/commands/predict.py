"""The command `predict`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from t2s_jax import __version__
from t2s_jax.commands import runtime
from t2s_jax.datasets.label_spaces import submission_ids
from t2s_jax.datasets.reading.digests import joined
from t2s_jax.datasets.reading.image_files import ImageFiles, shown
from t2s_jax.errors import UserError, grouped
from t2s_jax.formats.images.intensity import measured_scale
from t2s_jax.formats.images.video import is_video
from t2s_jax.inference.pictures import background_of
from t2s_jax.inference.predict.inputs import Inputs, find_inputs
from t2s_jax.inference.predict.journal import Entry
from t2s_jax.inference.predict.run import Prediction
from t2s_jax.inference.predict.writing import MaskWriter, Results
from t2s_jax.inference.segmenter import Options, Segmenter
from t2s_jax.labelling.status import require_taught
from t2s_jax.runtime import buckets
from t2s_jax.runtime.files import require_folder
from t2s_jax.runtime.ledger import Ledger, kept_message
from t2s_jax.runtime.locks import taking_turns
from t2s_jax.runtime.progress import say, warn
from t2s_jax.runtime.stopping import stopping_at_once
from t2s_jax.weights.digest import digest_of
from t2s_jax.workdir.load import Trained, open_trained
from t2s_jax.workdir.migrate import migrate_journal


class Request(NamedTuple):
    checkpoint: str
    output: Path
    overwrite: bool
    options: Options = Options()
    results: Results = Results()


def run(arguments: Namespace) -> None:
    if arguments.submission and arguments.format != "png":
        raise UserError("--submission writes PNG files. Leave out --format.")
    _require_local(arguments.output)
    inputs = find_inputs(arguments.inputs, arguments.output)
    runtime.start(arguments)
    trained = open_trained(arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher)
    require_taught(trained, arguments.checkpoint)
    options = Options(arguments.native, arguments.flip, arguments.scales, arguments.zoom)
    results = Results(
        arguments.format, not arguments.no_overlay, arguments.confidence, arguments.logits, arguments.objects
    )
    if arguments.submission:
        results = results._replace(ids=tuple(submission_ids(trained.config.classes).tolist()))
    predict(
        trained,
        inputs,
        Request(arguments.checkpoint, arguments.output, arguments.overwrite, options, results),
    )


def predict(trained: Trained, inputs: Inputs, request: Request) -> None:
    segmenter = trained.segmenter()
    segmenter.require_valid(request.options)
    require_output(request.output)
    files = _image_files([path for path in inputs.names if not is_video(path)], segmenter)
    with taking_turns(request.output):
        migrate_journal(request.output, segmenter.classes)
        ledger = Ledger(request.overwrite, warns=False)
        background = background_of(segmenter.classes, trained.source_pixels)
        writer = MaskWriter(segmenter, request.options, request.results, files.as_rgb, ledger, background)
        prediction = Prediction(writer, _made_by(trained, request, files), inputs, request.output)
        with stopping_at_once():
            outcome = prediction.run(again=request.overwrite)

    if segmenter.scale == "auto" and not isinstance(files.scale, str):
        warn(
            f"The model has seen only 8-bit images, so the values {shown(files.scale)}, measured on these "
            "inputs, were taken as black to white. --config.val.scale sets them."
        )
    if request.results.objects:
        say("In objects.csv, objects that touch are one.")
    if outcome.edited:
        warn(kept_message(outcome.edited))
    total = len(inputs.names) + len(inputs.faults)
    failed = {path for path, _ in outcome.faults} & {*map(str, inputs.names), *dict(inputs.faults)}
    earlier = f" ({outcome.skipped} of them were already done, and are skipped)" if outcome.skipped else ""
    say(f"Segmented {total - len(failed)} of {total} files into {request.output}{earlier}")
    lines = (
        ["\n  ".join(["These were left out:", *grouped(sorted(outcome.faults))])] if outcome.faults else []
    )
    if lines := lines + ([kept_message(ledger.kept)] if ledger.kept else []):
        raise UserError("\n".join(lines))


def require_output(output: Path) -> None:
    _require_local(output)
    require_folder(output, "--output")


def _require_local(output: Path) -> None:
    if buckets.url_of(output):
        raise UserError("`predict` writes to a local folder. Copy that to the bucket afterwards.")


def _image_files(pictures: Sequence[Path], segmenter: Segmenter) -> ImageFiles:
    files = ImageFiles(list(map(str, pictures)), [0] * len(pictures), segmenter.scale, segmenter.plan.bands)
    for warning in files.warnings():
        warn(f"{warning} Here the keys are --config.val.scale and --config.val.bands.")
    if files.scale == "auto" and (samples := files.samples()):
        files.scale = measured_scale(samples)  # now, since earlier results hold only at the same scale
    return files


def _made_by(trained: Trained, request: Request, files: ImageFiles) -> Entry:
    """Its recipe is a digest of all that decides an input's mask, but for the input."""
    config = trained.config
    network = {key: x for key, x in config.model.to_dict().items() if key != "pretrained"}
    settings = network, config.inference.to_dict(), config.val.size, config.crop_size, config.precision
    reading = files.scale, files.bands, request.options, request.results.ids
    model = digest_of(trained.variables)
    recipe = joined(model, ascii((__version__, config.classes, config.palette, settings, reading)))
    return Entry(
        "", "", "", checkpoint=request.checkpoint, model=model, classes=config.classes, recipe=recipe
    )
