"""The command `train`."""

from argparse import Namespace
from pathlib import Path

from t2s_jax.adapting.run import train
from t2s_jax.commands import runtime
from t2s_jax.config import load_config


def run(arguments: Namespace) -> None:
    config = load_config(arguments.config, arguments.changes)
    runtime.start(arguments, config.deterministic)
    train(config, arguments.workdir or Path("runs", Path(arguments.config).stem))
