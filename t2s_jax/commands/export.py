"""The command `export`."""

import json
from argparse import Namespace
from pathlib import Path

from t2s_jax.commands import runtime
from t2s_jax.errors import UserError
from t2s_jax.inference.cleaning import CleanUp
from t2s_jax.inference.exporting import (
    WRITERS,
    description,
    input_size,
    input_type,
    require_packages,
    write_onnx_for_any_size,
)
from t2s_jax.progress import say, warn
from t2s_jax.workdir.load import open_trained


def run(arguments: Namespace) -> None:
    if (any_size := getattr(arguments, "any_size", False)) and arguments.format != "onnx":
        raise UserError("--any-size is for --format onnx.")
    beside = Path(f"{arguments.output}.json") if arguments.format == "stablehlo" else None
    ledger = runtime.ledger_for(arguments, arguments.output, beside)
    require_packages(arguments.format)
    runtime.start(arguments)
    config, variables, *_ = open_trained(
        arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher
    )
    size = input_size(config)
    shape = (arguments.batch, *size, 3)
    with ledger.replacing(arguments.output) as scratch:
        if any_size:
            write_onnx_for_any_size(scratch, config, variables)
        else:
            WRITERS[arguments.format](scratch, config, variables, shape)
    say(f"Wrote {arguments.output}")
    if beside:  # StableHLO has no room for them
        ledger.write_json(beside, {key: json.loads(value) for key, value in description(config).items()})
        say(f"Wrote its classes, palette and input scale to {beside}")
    if arguments.format != "safetensors":
        sides = f"{'N' if arguments.format == 'onnx' else arguments.batch}, {size[0]}, {size[1]}"
        sides = "N, H, W" if any_size else sides
        say(f"image: {input_type(config)} [{sides}, 3]; logits: float32 [{sides}, {len(config.classes)}]")
    if CleanUp.of(config).is_on:
        warn("An export gives logits, so it does not drop small pieces or fill holes, as `predict` does.")
