"""The command `distill`."""

import shlex
from argparse import Namespace

from t2s_jax.commands import runtime
from t2s_jax.distilling.run import Request, distill_workdir
from t2s_jax.runtime.progress import say


def run(arguments: Namespace) -> None:
    runtime.start(arguments)
    request = Request(
        arguments.minutes, arguments.images, arguments.val, arguments.changes, arguments.overwrite
    )
    workdir = distill_workdir(arguments.teachers, arguments.workdir, request)
    export = [
        "t2s",
        "export",
        "--checkpoint",
        str(workdir),
        "--format",
        "onnx",
        "--any-size",
        "--output",
        "model.onnx",
    ]
    say(f"Next: {shlex.join(export)}")
