"""Lets the hosts of one run hear from each other."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental import multihost_utils

from t2s_jax.errors import UserError


def from_each_host(numbers: list[int]) -> np.ndarray:
    """uint32 [hosts, len(numbers)]"""
    own = np.array(numbers, np.uint32)
    return own[None] if jax.process_count() == 1 else np.asarray(multihost_utils.process_allgather(own))


@contextmanager
def failing_together() -> Iterator[None]:
    """If any host meets a user's mistake in the block, all raise it. Nothing in it may wait for a host."""
    if jax.process_count() == 1:
        yield
        return
    try:
        yield
    except (UserError, OSError) as error:
        _messages_of_hosts(str(error) or repr(error))
        raise
    for host, message in enumerate(_messages_of_hosts("")):
        if message:
            raise UserError(f"Host {host} cannot go on: {message}")


def _messages_of_hosts(own: str) -> list[str]:
    text = own.encode(errors="backslashreplace")
    if not (longest := int(from_each_host([len(text)]).max())):
        return []
    rows = from_each_host(list(text.ljust(longest)))
    return [bytes(row.tolist()).decode().rstrip() for row in rows]
