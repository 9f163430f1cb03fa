"""The command `train`."""

from argparse import Namespace
from pathlib import Path

from t2s_jax.api import run_config
from t2s_jax.commands import runtime
from t2s_jax.config import load_config
from t2s_jax.errors import UserError


def run(arguments: Namespace) -> None:
    try:
        config = load_config(arguments.config, arguments.changes)
    except UserError as error:
        runtime.tell_other_hosts(arguments, error)
        raise
    runtime.start(arguments, config.deterministic)
    run_config(
        config, arguments.workdir or Path("runs", Path(arguments.config).stem), runtime.overwrites(arguments)
    )
