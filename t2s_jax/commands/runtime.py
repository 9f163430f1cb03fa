"""Process-wide settings, which must be made before JAX first touches a device."""

import logging
import os
from argparse import Namespace
from pathlib import Path

import jax

from t2s_jax.errors import UserError
from t2s_jax.files import cache_folder
from t2s_jax.ops import host_memory


def start(arguments: Namespace, deterministic: bool = False) -> None:
    for name in ("absl", "asyncio"):  # Orbax logs a traceback for each error that it also raises
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if deterministic:
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_deterministic_ops=true"
    if not jax.config.values["jax_compilation_cache_dir"] and _writable(folder := cache_folder() / "xla"):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    host_memory.reuse_if_on_cpu()
    if "coordinator" in arguments:
        _join_hosts(arguments)


def default_workdir(arguments: Namespace) -> Path:
    return arguments.workdir or Path("runs") / Path(arguments.config).stem


def require_file_path(path: Path | None) -> None:
    """Finds out before the work, and not after it, that its result could not be written."""
    if path is not None and (path.is_dir() or not (path.exists() or _writable(path.parent))):
        raise UserError(f"Cannot write the file {path}. Name a file in a folder that you may write to.")


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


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
