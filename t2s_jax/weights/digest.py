"""Tells whether two sets of weights are the same."""

import hashlib
import zlib
from collections.abc import Iterator
from functools import reduce
from typing import Any

import jax
import numpy as np


def digest_of(tree: Any) -> str:
    """Names the weights, as a key under which their results are kept."""
    digest = hashlib.sha256()
    for values in _bytes_of(tree):
        digest.update(values)
    return digest.hexdigest()[:16]


def checksum_of(tree: Any) -> int:
    """Shows damage. Checkpoints store it, and it is several times as quick as the digest."""
    return reduce(lambda checksum, values: zlib.crc32(values, checksum), _bytes_of(tree), 0)


def _bytes_of(tree: Any) -> Iterator[memoryview]:
    return (np.ascontiguousarray(leaf).data for leaf in jax.tree.leaves(tree))
