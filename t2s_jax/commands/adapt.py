"""The command `adapt`."""

from argparse import Namespace

from t2s_jax.api import adapt_folders
from t2s_jax.commands import runtime
from t2s_jax.config import defaults
from t2s_jax.config.loading import with_changes


def run(arguments: Namespace) -> None:
    runtime.start(arguments, with_changes(defaults(), arguments.changes).deterministic)
    folders = {role: getattr(arguments, role) for role in ("source", "target", "val", "labelled")}
    adapt_folders(
        folders, arguments.effort, arguments.workdir, arguments.changes, runtime.overwrites(arguments)
    )
