"""The command `adapt`."""

from argparse import Namespace

from t2s_jax import buckets
from t2s_jax.api import adapt_folders
from t2s_jax.commands import predict, runtime
from t2s_jax.commands.cli import build_parser
from t2s_jax.config import defaults
from t2s_jax.config.loading import with_changes
from t2s_jax.errors import UserError


def run(arguments: Namespace) -> None:
    minutes, size, output = (getattr(arguments, name, None) for name in ("minutes", "size", "output"))
    if output is not None:
        if arguments.target is None:
            raise UserError("--output is for the target's masks. Give a TARGET too.")
        predict.require_output(output)
    runtime.start(arguments, with_changes(defaults(), arguments.changes).deterministic)
    folders = {role: getattr(arguments, role) for role in ("source", "target", "val", "labelled")}
    overwrite = runtime.overwrites(arguments)
    workdir = adapt_folders(
        folders, arguments.effort, arguments.workdir, arguments.changes, overwrite, minutes, size
    )
    if output is not None:
        words = [f"--checkpoint={buckets.name_of(workdir)}", f"--output={output}"]
        words += ["--overwrite"] if overwrite else []
        predict.run(
            build_parser().parse_args(["predict", *words, "--", arguments.target], Namespace(changes={}))
        )
