"""Sets the process up as the command line asks, before JAX first touches a device."""

from argparse import Namespace
from pathlib import Path

import jax

from t2s_jax.errors import UserError
from t2s_jax.runtime import process
from t2s_jax.runtime.hosts import failing_together
from t2s_jax.runtime.ledger import Ledger
from t2s_jax.runtime.progress import say


def start(arguments: Namespace, deterministic: bool = False, shares_gpu: bool = False) -> None:
    can_join = "coordinator" in arguments
    several_hosts = can_join and bool(arguments.coordinator or arguments.distributed)
    process.configure(deterministic, several_hosts, shares_gpu)
    if can_join:
        _join_hosts(arguments)
    process.warn_if_no_gpu()


def tell_other_hosts(arguments: Namespace, error: UserError) -> None:
    """Of a mistake that was found before joining them. They would wait for this host until they time out."""
    if arguments.coordinator or arguments.distributed:
        say(f"{error}\nJoining the other hosts, to stop them too.")
        start(arguments)
        with failing_together():
            raise error


def _join_hosts(arguments: Namespace) -> None:
    by_hand = (arguments.coordinator, arguments.process_count, arguments.process_id)
    if any(each is not None for each in by_hand):
        if None in by_hand or not 0 <= arguments.process_id < arguments.process_count:
            raise UserError("Give --coordinator HOST:PORT, --process-count N and --process-id 0..N-1.")
        # Detection would ask a cloud's metadata server.
        jax.distributed.initialize(*by_hand, cluster_detection_method="deactivate")
    elif arguments.distributed:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise UserError(f"--distributed found no cluster ({error}). Use --coordinator.") from error


def ledger_for(arguments: Namespace, *paths: Path | None) -> Ledger:
    """Finds out before the work, and not after it, that a result could not be written to one of `paths`."""
    ledger = Ledger(arguments.overwrite)
    ledger.require_replaceable(paths)
    return ledger
