"""The command `export`."""

import json
from argparse import Namespace
from pathlib import Path

from t2s_jax.commands import runtime
from t2s_jax.errors import UserError
from t2s_jax.inference.cleaning import CleanUp
from t2s_jax.inference.export.writers import (
    WRITERS,
    description,
    input_of,
    is_small,
    require_packages,
    write_onnx_for_any_size,
)
from t2s_jax.runtime.progress import say, warn
from t2s_jax.workdir.load import open_trained


def run(arguments: Namespace) -> None:
    if (any_size := arguments.any_size) and arguments.format != "onnx":
        raise UserError("--any-size is for --format onnx.")
    if any_size and arguments.batch:
        raise UserError("A graph for any size takes any number of images. Leave out --batch.")
    beside = Path(f"{arguments.output}.json") if arguments.format == "stablehlo" else None
    ledger = runtime.ledger_for(arguments, arguments.output, beside)
    require_packages(arguments.format)
    runtime.start(arguments)
    config, variables, _, _, memory = open_trained(
        arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher
    )
    facts = description(config, memory())
    image = input_of(config, arguments.batch)
    with ledger.replacing(arguments.output) as scratch:
        if any_size:
            write_onnx_for_any_size(scratch, config, variables, facts)
        else:
            WRITERS[arguments.format](scratch, config, variables, arguments.batch, facts)
    say(f"Wrote {arguments.output}")
    if beside:  # StableHLO has no room for them
        ledger.write_json(beside, {key: json.loads(value) for key, value in facts.items()})
        say(f"Wrote its classes, palette and input scale to {beside}")
    if arguments.format != "safetensors":
        count = arguments.batch or ("N" if arguments.format == "onnx" else 1)
        sides = "N, H, W" if any_size else f"{count}, {image.shape[1]}, {image.shape[2]}"
        say(f"image: {image.dtype} [{sides}, 3]; logits: float32 [{sides}, {len(config.classes)}]")
    if arguments.format == "onnx" and not arguments.batch and not is_small(config):
        say(
            "It loops over the images, which OpenCV 4 cannot. For a graph without the loop, export with "
            "--batch 1."
        )
    if CleanUp.of(config).is_on:
        warn(
            f"The export leaves out this model's clean-up (smallest_piece={config.inference.smallest_piece}, "
            f"smallest_hole={config.inference.smallest_hole}), so its masks differ from `predict`'s."
        )
