"""The command `export`."""

import json
from argparse import Namespace
from pathlib import Path

from t2s_jax.commands import runtime
from t2s_jax.files import replacing, require_file_path, write_json
from t2s_jax.inference.exporting import WRITERS, description, input_type, require_packages
from t2s_jax.inference.segmenter import window_of
from t2s_jax.progress import say
from t2s_jax.workdir.load import open_trained


def run(arguments: Namespace) -> None:
    require_file_path(arguments.output)
    require_packages(arguments.format)
    runtime.start(arguments)
    config, variables, *_ = open_trained(
        arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher
    )
    size = window_of(config) or config.val.size
    shape = (arguments.batch, *size, 3)
    with replacing(arguments.output) as scratch:
        WRITERS[arguments.format](scratch, config, variables, shape)
    say(f"Wrote {arguments.output}")
    if arguments.format == "stablehlo":  # its format has no room for them
        beside = Path(f"{arguments.output}.json")
        write_json(beside, {key: json.loads(value) for key, value in description(config).items()})
        say(f"Wrote its classes, palette and input scale to {beside}")
    if arguments.format != "safetensors":
        sides = f"{'N' if arguments.format == 'onnx' else arguments.batch}, {size[0]}, {size[1]}"
        say(f"image: {input_type(config)} [{sides}, 3]; logits: float32 [{sides}, {len(config.classes)}]")
