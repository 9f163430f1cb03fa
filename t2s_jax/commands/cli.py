"""Parses the command line and runs a command. It imports nothing heavy, so `--help` is instant."""

import argparse
import io
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from t2s_jax import __version__
from t2s_jax.errors import Failed, Stopped, UserError, suggestion
from t2s_jax.packages import MissingPackage, is_installed

COMMANDS = {
    "adapt": "make a model from a labelled folder and a folder of new images, with nothing to tune",
    "label": "correct a model and measure it, by answering questions about single pixels in a browser",
    "distill": "teach a small and fast network the masks of a workdir's model",
    "train": "train, or resume what is in the workdir (the default command)",
    "eval": "score a checkpoint, or a folder of masks, on val",
    "predict": "segment images and videos",
    "check": "read every file of the data, and report all problems",
    "prepare": "write the data as TFDS records, for fast or remote reading",
    "plan": "compile the step for a GPU or TPU that is not here, and report its memory and kernels",
    "analyze": "measure and draw the feature spaces of checkpoints",
    "compare": "set runs side by side: their curves, settings, weights and scores",
    "sweep": "run variants with several seeds, and tabulate them",
    "doctor": "test this installation on the devices that it finds",
    "bench": "time a config's step on the devices that it finds, and say how long its run will take",
    "export": "write a model that runs without this package",
}
CHANGE = "--config."


def _count(text: str) -> int:
    if not (match := re.fullmatch(r"0*([1-9]\d*)(\.0*)?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(match[1])


def _scales(text: str) -> tuple[float, ...]:
    try:
        scales = tuple(float(part) for part in text.split(","))
    except ValueError:
        scales = (math.nan,)
    if not all(0 < scale <= 4 for scale in scales):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of scales up to 4, as 0.75,1,1.25")
    return scales


def _zoom(text: str) -> float | str:
    if text != "auto" and not re.fullmatch(r"\d*\.?\d+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor auto")
    return text if text == "auto" else float(text)


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N with I from 0 to N - 1")
    return int(index), int(count)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def build_parser() -> argparse.ArgumentParser:
    epilog = f"Change any config key with {CHANGE}KEY=VALUE, as in {CHANGE}steps=100."
    parser = argparse.ArgumentParser(description="Domain-adaptive segmentation with T2S-DA.", epilog=epilog)
    parser.add_argument("--version", action="version", version=__version__)
    group = parser.add_subparsers(dest="command", metavar="COMMAND")
    sub = {
        name: group.add_parser(name, help=text, description=text, epilog=epilog, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }

    def add(commands: str, *names: str, **options: object) -> None:
        for command in commands.split():
            sub[command].add_argument(*names, **options)  # type: ignore[arg-type]

    config_help = "a file, or a shipped config's name"
    checkpoint_help = "a workdir, a step in it, or a weight file"
    add("train prepare plan sweep", "--config", required=True, help=config_help)
    add("check", "--config", help=config_help)
    add(
        "check",
        "folder",
        nargs="?",
        type=_path,
        metavar="FOLDER",
        help="a data set, to check without a config",
    )
    add("eval predict analyze export", "--config", help=f"{config_help}; a workdir brings its own")
    add("train", "--workdir", type=_path, metavar="DIR", help="default: runs/<config name>")
    add("train", "--stop-at", type=_count, metavar="N", help="save at step N and end; the schedule stays")
    changed_help = "let an unfinished run go on, though its images or labels have changed"
    add("train sweep", "--accept-changed-data", action="store_true", help=changed_help)
    add("sweep", "--workdir", type=_path, metavar="DIR", help="default: runs/sweeps/<config name>")
    add("predict export", "--checkpoint", required=True, metavar="PATH", help=checkpoint_help)
    add("eval", "--checkpoint", metavar="PATH", help=checkpoint_help)
    add("eval", "--predictions", type=_path, metavar="DIR", help="score these masks, and no model")
    add(
        "eval",
        "--values",
        choices=("auto", "indices", "val"),
        default="auto",
        help="what the masks of --predictions hold: class indices, or values as val's labels do",
    )
    add("eval", "--val", type=_path, metavar="DIR", help="labelled images, in place of the config's val")
    add("analyze", "--checkpoint", required=True, nargs="+", metavar="PATH", help=checkpoint_help)
    add("eval predict analyze export", "--teacher", action="store_true", help="use the teacher")
    add(
        "eval check plan doctor bench",
        "--output",
        type=_path,
        metavar="FILE",
        help="also write the result as JSON",
    )
    add("bench", "--config", default="gta2cs_mitb5", help=f"{config_help}; default: gta2cs_mitb5")
    add("bench", "--variants", action="store_true", help="also time each choice that depends on the device")
    add("predict analyze compare", "--output", type=_path, required=True, metavar="DIR")
    add("prepare", "--output", required=True, metavar="DIR", help="a folder, or a gs:// path")
    add("export", "--output", type=_path, required=True, metavar="PATH")

    add("train eval", "--distributed", action="store_true", help="join the hosts of a Slurm job or TPU slice")
    add("train eval", "--coordinator", metavar="HOST:PORT", help="join other hosts by process 0's address")
    add("train eval", "--process-count", type=_count, metavar="N", help="with --coordinator")
    add("train eval", "--process-id", type=int, metavar="I", help="with --coordinator: 0 to N - 1")

    add(
        "adapt distill train eval predict check plan analyze compare sweep doctor bench export",
        "--overwrite",
        action="store_true",
        help="also replace files that t2s did not write, or that have been edited",
    )
    add("adapt", "source", metavar="SOURCE", help="a folder of labelled images")
    add("adapt", "target", nargs="?", metavar="TARGET", help="a folder of the images to adapt to")
    add(
        "adapt distill",
        "--val",
        metavar="DIR",
        help="labelled images of the target's kind, only to be scored",
    )
    add(
        "adapt",
        "--source",
        dest="more_sources",
        action="append",
        default=[],
        metavar="DIR",
        help="one more labelled folder",
    )
    add("adapt", "--labelled", metavar="DIR", help="a few labelled images of the target's kind, to train on")
    add(
        "adapt",
        "--effort",
        choices=("quick", "standard", "thorough"),
        help="default: quick on a CPU, else standard",
    )
    add("adapt", "--minutes", type=float, metavar="N", help="in place of an effort: end in about this time")
    add("adapt", "--size", type=_count, metavar="N", help="the images' longer side; by default it is chosen")
    add("adapt", "--output", type=_path, metavar="DIR", help="also write the target's masks, as predict does")
    add("adapt", "--workdir", type=_path, metavar="DIR", help="default: runs/adapt-<effort>-<folders' hash>")
    add("distill", "teachers", type=_path, metavar="WORKDIR", help="that of the model which teaches")
    add("distill", "--workdir", type=_path, metavar="DIR", help="the small model's; default: WORKDIR-small")
    add("distill", "--minutes", type=float, metavar="N", help="end in about this time")
    add("distill", "--images", type=_path, metavar="DIR", help="more unlabelled images and videos")
    add("label", "path", type=_path, metavar="WORKDIR", help="or, with --classes, a folder of images")
    add("label", "--classes", metavar="A,B,C", help="start with no model and no source, from these names")
    add("label", "--workdir", type=_path, metavar="DIR", help="with --classes; default: runs/label-<hash>")
    add("label", "--port", type=int, metavar="N", help="default: 8642, or any that is free")
    add("label", "--no-browser", action="store_true", help="only print the address")
    add("predict", "inputs", nargs="+", type=_path, metavar="IMAGE_OR_DIR")
    add("predict", "--logits", action="store_true", help="also write <stem>.npy, float32 [H, W, C]")
    add(
        "predict",
        "--format",
        choices=("png", "coco", "labelme", "geojson"),
        default="png",
        help="of the masks",
    )
    add("predict", "--no-overlay", action="store_true", help="leave out <stem>_overlay.jpg")
    add("predict", "--confidence", action="store_true", help="also write <stem>_confidence.png")
    add("export", "--any-size", action="store_true", help="for ONNX: resize in the graph, as predict does")
    zoom_help = "the model's pixels for each pixel of a file; by default it is worked out"
    add("predict eval", "--zoom", type=_zoom, default="auto", metavar="X", help=zoom_help)
    add("predict", "--native", action="store_true", help="the same as --zoom 1")
    add("predict", "--objects", action="store_true", help="also write objects.csv: a row for each region")
    add("predict", "--flip", action="store_true", help="average with the mirrored image")
    add("predict", "--scales", type=_scales, default=(1.0,), help="average over scales, as 0.75,1,1.25")
    add("predict", "--submission", action="store_true", help="write the ids of Cityscapes' test server")
    add("check", "--only", choices=("source", "target", "val", "labelled"))
    add("check", "--sheet", type=_path, metavar="PNG", help="the contact sheet; default: beside --output")
    add(
        "plan",
        "--device",
        required=True,
        help="a100, h100, rtx3070, rtx3090 or rtx4090, with -2, -4 or -8 for several; v4-8, v5e-4 or v5e-8",
    )
    add("plan", "--quick", action="store_true", help="for a TPU: optimise less; the memory is then rough")
    add("plan", "--hlo", type=_path, metavar="FILE", help="also write the compiled program")
    images_help = "the most images of each domain to analyse (default 500)"
    add("analyze sweep", "--images", type=_count, default=500, metavar="N", help=images_help)
    add(
        "sweep", "--shard", type=_shard, default=(0, 1), metavar="I/N", help="run every Nth run, from the Ith"
    )
    add("compare", "runs", nargs="+", type=_path, metavar="RUN", help="workdirs, or a sweep's folder")
    add("compare", "--tolerance", type=float, default=1e-3, help="runs part where a loss differs by more")
    add("sweep", "--demo", action="store_true", help="on the demo's data, with tiny models")
    add("sweep", "--analyze", action="store_true", help="also tabulate similarity, CCD and PDD")
    add("sweep", "--list", action="store_true", help="list the runs, and start none")
    add("export", "--format", required=True, choices=("onnx", "stablehlo", "safetensors"))
    add(
        "export",
        "--batch",
        type=_count,
        metavar="N",
        help="images in the input. ONNX then has no loop, as OpenCV needs; by default it takes any number",
    )
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """`changes` holds the config's new values, as text."""
    changes = {}
    rest = []
    pending = list(argv)
    while pending:
        word = pending.pop(0)
        if not word.startswith(CHANGE):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix(CHANGE).partition("=")
        if not equals:
            value = pending.pop(0) if pending and not pending[0].startswith("--") else "true"
        changes[key] = value
    if rest and not rest[0].startswith("-") and rest[0] not in COMMANDS:
        raise UserError(f"There is no command {rest[0]}.{suggestion(rest[0], COMMANDS)} See --help.")
    if rest and rest[0] not in (*COMMANDS, "-h", "--help", "--version"):
        rest.insert(0, "train")
    return build_parser().parse_args(rest or ["--help"], argparse.Namespace(changes=changes))


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")  # XLA reads it too, and its errors must show
    warnings.filterwarnings("ignore", module="PIL")  # images have limits and errors of our own
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a job's locale may lack a name's letters
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        import_module(f"t2s_jax.commands.{arguments.command}").run(arguments)
    except Stopped as stop:
        print(stop, file=sys.stderr)
        return stop.status
    except Failed as failure:
        print(failure, file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except ModuleNotFoundError as error:
        if not error.name or is_installed(package := error.name.partition(".")[0]):
            raise
        print(f"error: {MissingPackage('This command', package)}", file=sys.stderr)
        return 2
    except (UserError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0
