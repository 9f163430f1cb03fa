"""The command `train`."""

from argparse import Namespace
from pathlib import Path

from t2s_jax.adapting.fitting import run_config
from t2s_jax.commands import runtime
from t2s_jax.config import load_config
from t2s_jax.errors import UserError
from t2s_jax.training.run import Start


def run(arguments: Namespace) -> None:
    try:
        config = load_config(arguments.config, arguments.changes)
    except UserError as error:
        runtime.tell_other_hosts(arguments, error)
        raise
    runtime.start(arguments, config.deterministic)
    workdir = arguments.workdir or Path("runs", Path(arguments.config).stem)
    run_config(config, workdir, Start(arguments.overwrite, arguments.stop_at, arguments.accept_changed_data))
