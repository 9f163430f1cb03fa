"""How the C library hands memory to a step that runs on the CPU."""

import ctypes
import platform
from importlib.util import find_spec

import jax

_TRIM_THRESHOLD = -1
_MMAP_MAX = -4
_ARENA_MAX = -8


def reuse_if_on_cpu() -> None:
    """Each step allocates gigabytes anew, and the kernel would take a quarter of its time to clear them.

    It works only before JAX starts its threads, so it cannot ask JAX for its devices.
    """
    on_cpu = jax.config.values["jax_platforms"] == "cpu" or not (
        find_spec("jax_plugins") or find_spec("libtpu")
    )
    if on_cpu and _has_glibc():
        for option, value in ((_TRIM_THRESHOLD, -1), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def release() -> None:
    """Gives freed memory back to the system. Call it after one-off work, whose holes a step cannot fill."""
    if _has_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def _has_glibc() -> bool:
    return platform.libc_ver()[0] == "glibc"
