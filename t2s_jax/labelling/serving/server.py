"""Serves the page on the loopback address."""

import logging
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from waitress import wasyncore
from waitress.server import create_server

from t2s_jax.errors import UserError
from t2s_jax.labelling.labeller import Labeller
from t2s_jax.labelling.serving.app import create_app
from t2s_jax.labelling.serving.pictures import Pictures
from t2s_jax.labelling.serving.session import Session

_HOST = "127.0.0.1"
_USUAL_PORT = 8642
_THREADS = 12


@contextmanager
def serving(labeller: Labeller, port: int | None = None) -> Iterator[str]:
    """Gives the page's address. Without a `port` it takes the usual one or, if that is in use, any."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    pictures = Pictures(labeller.target)
    token = secrets.token_urlsafe(18)

    def prepare_preview(index: int) -> None:
        with suppress(UserError):  # the page has its notice
            pictures.preview(index)

    with (
        labeller.exclusive(),
        _listening(port) as listener,
        closing(Session(labeller, prepare_preview)) as session,
    ):
        channels: dict[int, Any] = {}
        server = create_server(
            create_app(session, pictures, token), channels, sockets=[listener], threads=_THREADS
        )
        (thread := threading.Thread(target=server.run, daemon=True)).start()
        session.start()
        try:
            yield f"http://{_HOST}:{listener.getsockname()[1]}/?token={token}"
        finally:
            server.task_dispatcher.shutdown()
            server.trigger.pull_trigger(lambda: wasyncore.close_all(channels))
            thread.join()


def _listening(port: int | None) -> socket.socket:
    try:
        return socket.create_server((_HOST, _USUAL_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return socket.create_server((_HOST, 0))
        raise UserError(f"Cannot listen on port {port}: {error}. Choose another --port.") from error
