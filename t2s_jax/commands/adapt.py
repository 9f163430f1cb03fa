"""The command `adapt`."""

import shlex
from argparse import Namespace
from pathlib import Path

from t2s_jax.adapting.choices import Request
from t2s_jax.adapting.proposal import by_role
from t2s_jax.adapting.run import adapt_folders
from t2s_jax.commands import predict, runtime
from t2s_jax.config import defaults
from t2s_jax.config.loading import with_changes
from t2s_jax.errors import UserError
from t2s_jax.inference.predict.inputs import find_inputs
from t2s_jax.labelling.labeller import relearn
from t2s_jax.runtime import buckets
from t2s_jax.runtime.progress import say
from t2s_jax.workdir.load import open_trained


def run(arguments: Namespace) -> None:
    if arguments.output is not None:
        if arguments.target is None:
            raise UserError("--output is for the target's masks. Give a TARGET too.")
        predict.require_output(arguments.output)
    runtime.start(arguments, with_changes(defaults(), arguments.changes).deterministic)
    folders = by_role(
        [arguments.source, *arguments.more_sources], arguments.target, arguments.val, arguments.labelled
    )
    request = Request(arguments.effort, arguments.minutes, arguments.size)
    workdir = adapt_folders(folders, request, arguments.workdir, arguments.changes, arguments.overwrite)
    if arguments.target is not None:
        relearn(workdir, has_val=arguments.val is not None)
    _say_what_is_next(workdir, arguments.target)
    if arguments.output is not None:
        inputs = find_inputs([Path(arguments.target).expanduser()], arguments.output)
        wanted = predict.Request(buckets.name_of(workdir), arguments.output, arguments.overwrite)
        predict.predict(open_trained(workdir), inputs, wanted)


def _say_what_is_next(workdir: Path, target: str | None) -> None:
    name = buckets.name_of(workdir)
    masks = Path(workdir.name if buckets.url_of(workdir) else workdir, "masks")
    say(
        "Next: "
        f"{shlex.join(['t2s', 'predict', '--checkpoint', name, '--output', str(masks), target or 'IMAGES'])}"
    )
    if target and not buckets.url_of(workdir):
        say(f"To correct the masks and measure them, in a few minutes: {shlex.join(['t2s', 'label', name])}")
