"""The command `label`."""

import os
import sys
import threading
import webbrowser
from argparse import Namespace
from contextlib import suppress

from t2s_jax.api import label
from t2s_jax.commands import runtime
from t2s_jax.errors import Stopped
from t2s_jax.packages import require
from t2s_jax.runtime.progress import say
from t2s_jax.runtime.stopping import stopping_at_once

_SECONDS_A_TURN = 0.0005


def run(arguments: Namespace) -> None:
    require("The page of `label`", "flask", "waitress", "threadpoolctl")
    from threadpoolctl import threadpool_limits

    from t2s_jax.labelling.serving.server import serving

    runtime.start(arguments, shares_gpu=True)
    labeller = label(
        arguments.path, classes=arguments.classes, workdir=arguments.workdir, overrides=arguments.changes
    )
    # A key press must not wait for the threads that learn, nor for BLAS's, which spin while they are idle.
    sys.setswitchinterval(_SECONDS_A_TURN)
    with threadpool_limits(1, "blas"), serving(labeller, arguments.port) as address:
        print(address, flush=True)
        say(f"Open that address in a browser. Answers are kept in {labeller.workdir}. Ctrl-C stops.")
        if not arguments.no_browser and _has_a_desktop():
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        with suppress(Stopped), stopping_at_once():
            threading.Event().wait()
    if not labeller.is_saved():
        say("The answers are kept, but the saved model lacks some. To save it, start again and press S.")


def _has_a_desktop() -> bool:
    """Without one, as over SSH, Python would open a text browser in the terminal."""
    if sys.platform == "darwin":
        return "SSH_CONNECTION" not in os.environ
    return any(os.environ.get(name) for name in ("DISPLAY", "WAYLAND_DISPLAY"))
