"""Process-wide settings, which must be made before JAX first touches a device."""

import logging
import os
from argparse import Namespace

import jax

from t2s_jax.errors import UserError
from t2s_jax.files import cache_folder, writable
from t2s_jax.ops import host_memory


def start(arguments: Namespace, deterministic: bool = False) -> None:
    for name in ("absl", "asyncio"):  # Orbax logs a traceback for each error that it also raises
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if deterministic:
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_deterministic_ops=true"
    if not jax.config.values["jax_compilation_cache_dir"] and writable(folder := cache_folder() / "xla"):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    host_memory.reuse_if_on_cpu()
    if "coordinator" in arguments:
        _join_hosts(arguments)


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
