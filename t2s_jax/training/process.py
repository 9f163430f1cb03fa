"""Process-wide settings, which must be made before JAX first touches a device."""

import logging
import os

import jax

from t2s_jax.files import cache_folder, writable
from t2s_jax.ops import host_memory


def configure(deterministic: bool = False) -> None:
    for name in ("absl", "asyncio"):  # Orbax logs a traceback for each error that it also raises
        logging.getLogger(name).setLevel(logging.CRITICAL)
    if deterministic:
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_deterministic_ops=true"
    if not jax.config.values["jax_compilation_cache_dir"] and writable(folder := cache_folder() / "xla"):
        jax.config.update("jax_compilation_cache_dir", str(folder))
    host_memory.reuse_if_on_cpu()
