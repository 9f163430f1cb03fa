"""Process-wide settings, which must be made before JAX first touches a device."""

import logging
import os
import subprocess
from importlib import metadata
from pathlib import Path

import jax

from t2s_jax.runtime import host_memory
from t2s_jax.runtime.files import cache_folder, writable
from t2s_jax.runtime.progress import warn

DRIVER_FILES = ("/dev/nvidia0", "/proc/driver/nvidia/version")


def configure(deterministic: bool = False, several_hosts: bool = False, shares_gpu: bool = False) -> None:
    """If it `shares_gpu`, JAX takes memory as it needs it, and not most of the card at once."""
    if shares_gpu:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    for name in ("absl", "asyncio"):  # Orbax logs a traceback for each error that it also raises
        logging.getLogger(name).setLevel(logging.CRITICAL)
    # cuDNN's attention would put an address into the key, and no later process would find the program.
    jax.config.update("jax_remove_custom_partitioning_ptr_from_cache_key", True)
    if deterministic:
        _add_flag("--xla_gpu_deterministic_ops=true")
        # Kept autotuning results may name kernels that are not repeatable.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    if several_hosts:
        # Only process 0 writes the cache. With a hit, it would never tune its share for the others.
        _add_flag("--xla_gpu_shard_autotuning=false")
        # That service takes SIGTERM, and nothing here asks it.
        jax.config.update("jax_enable_preemption_service", False)
    if not jax.config.values["jax_compilation_cache_dir"] and writable(folder := cache_folder() / "xla"):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    tune_for_cpu()


def tune_for_cpu() -> None:
    # These passes are a third of compiling, and gain nothing on loops that wait for memory.
    # `jit` cannot be given this option, and other back ends ignore its entries.
    _add_flag("--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer")
    host_memory.reuse_if_on_cpu()


def why_no_gpu() -> str | None:
    """If the machine has an NVIDIA card, and JAX has fallen back to the CPU unasked."""
    has_card = any(Path(each).exists() for each in DRIVER_FILES) or _lists_a_card()
    if not has_card or jax.config.values["jax_platforms"] == "cpu" or jax.default_backend() != "cpu":
        return None
    if not any(list(metadata.distributions(name=f"jax-cuda{n}-plugin")) for n in (12, 13)):
        return "JAX's CUDA plugin is not installed: pip install '.[cuda]', or '.[cuda13]' for CUDA 13"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return "CUDA_VISIBLE_DEVICES hides it"
    try:
        jax.devices("cuda")
    except RuntimeError as error:
        return (
            f"{error} The driver must be 525 or later (580 for CUDA 13), and LD_LIBRARY_PATH must not hold "
            "another CUDA"
        )
    return "JAX_PLATFORMS puts the CPU first"


def warn_if_no_gpu() -> None:
    if reason := why_no_gpu():
        warn(f"This machine has an NVIDIA GPU, but the work will run on the CPU. {reason}.")


def _lists_a_card() -> bool:
    try:
        return subprocess.run(["nvidia-smi", "-L"], capture_output=True, timeout=20).stdout.startswith(b"GPU")
    except (OSError, subprocess.TimeoutExpired):
        return False


def _add_flag(flag: str) -> None:
    if flag.partition("=")[0] not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {flag}".strip()
