"""Tells whether two sets of weights are the same."""

import hashlib
from typing import Any

import jax
import numpy as np


def digest_of(tree: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.ascontiguousarray(leaf).data)
    return digest.hexdigest()[:16]
