"""Short digests of files' contents, which are remembered for as long as a file is untouched."""

import hashlib
import json
import os
from collections.abc import Iterable
from contextlib import suppress

from t2s_jax.datasets.reading import census_cache
from t2s_jax.runtime.files import write_text
from t2s_jax.runtime.progress import Progress
from t2s_jax.runtime.threads import parallel_map

_PNG_END = 2**15


def file_digests(paths: Iterable[str], identity: object) -> dict[str, str]:
    """By path. A file that cannot be opened has an empty one. `identity` names their place in the cache."""
    cache = census_cache.cache_path("digests", identity).with_suffix(".json")
    try:
        known = json.loads(cache.read_bytes())
    except (OSError, ValueError):
        known = {}
    signatures = {path: _signature(path) for path in dict.fromkeys(paths)}
    if unknown := [path for path, signature in signatures.items() if signature not in known]:
        fresh = Progress("reading new files", len(unknown)).track(parallel_map(_digest, unknown))
        known |= {signatures[path]: digest for path, digest in zip(unknown, fresh, strict=True)}
        with suppress(OSError):  # they are then read again
            write_text(cache, json.dumps({each: known[each] for each in signatures.values()}))
    return {path: known[signature] for path, signature in signatures.items()}


def joined(*digests: str) -> str:
    return hashlib.sha256(" ".join(digests).encode(errors="backslashreplace")).hexdigest()[:16]


def _signature(path: str) -> str:
    try:
        return census_cache.signature(path).hex()
    except OSError:
        return ""


def _digest(path: str) -> str:
    """A PNG ends with a checksum of all its pixels, so the two ends of a large one stand for the whole."""
    try:
        with open(path, "rb") as file:
            start = file.read(_PNG_END)
            size = os.fstat(file.fileno()).st_size
            digest = hashlib.sha256(str(size).encode() + start)
            if start.startswith(b"\x89PNG") and size > 2 * _PNG_END:
                file.seek(-_PNG_END, os.SEEK_END)
            while block := file.read(2**20):
                digest.update(block)
    except OSError:
        return ""
    return digest.hexdigest()[:16]
