"""The command `export`."""

from argparse import Namespace

from t2s_jax.commands import runtime
from t2s_jax.evaluation.exporting import WRITERS
from t2s_jax.files import replacing, require_file_path
from t2s_jax.progress import say
from t2s_jax.training.trained import open_trained


def run(arguments: Namespace) -> None:
    require_file_path(arguments.output)
    runtime.start(arguments)
    config, variables, *_ = open_trained(
        arguments.checkpoint, arguments.config, arguments.changes, arguments.teacher
    )
    size = (config.crop_size,) * 2 if config.model.hrda else config.val.size
    shape = (arguments.batch, *size, 3)
    with replacing(arguments.output) as scratch:
        WRITERS[arguments.format](scratch, config, variables, shape)
    say(f"Wrote {arguments.output}")
    if arguments.format != "safetensors":
        say(f"image: uint8 {list(shape)}; logits: float32 {[*shape[:3], len(config.classes)]}")
