"""Data parallelism: the batch is split over the devices, and the state is whole on each."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from t2s_jax.errors import UserError


class Devices:
    """The most of `available` that divide each of the batch's `parts`, equally many on each host."""

    def __init__(self, batch_size: int, available: Sequence[Any] | None = None, parts: int = 1) -> None:
        available = available or jax.devices()
        hosts = sorted({device.process_index for device in available})
        by_host = [[d for d in available if d.process_index == host] for host in hosts]
        if batch_size % (len(hosts) * parts):
            times = " times `accumulate`" if parts > 1 else ""
            raise UserError(
                f"{len(hosts)} hosts cannot share a batch_size of {batch_size}. Make it a multiple of "
                f"{len(available) * parts}, the number of devices{times}."
            )
        per_host = batch_size // len(hosts)
        each = max(n for n in range(1, min(map(len, by_host)) + 1) if per_host % (n * parts) == 0)
        mesh = Mesh(np.array([device for host in by_host for device in host[:each]]), ("batch",))
        self.mesh = mesh
        self.count = mesh.size
        self.available = len(available)
        self._parts = parts
        self.local = [device for device in mesh.devices.flat if device.process_index == jax.process_index()]
        self.kind = available[0].device_kind
        self.split = NamedSharding(mesh, PartitionSpec("batch"))
        self.replicated = NamedSharding(mesh, PartitionSpec())
        self.share = range(jax.process_index() * per_host, (jax.process_index() + 1) * per_host)
        """The positions in a batch that this host reads."""

    def describe(self) -> str:
        if self.count == self.available:
            return f"{self.count} x {self.kind}"
        return (
            f"{self.count} of {self.available} x {self.kind}; to use all, make batch_size a "
            f"multiple of {self.available * self._parts}"
        )

    def replicate(self, tree: Any) -> Any:
        return _put(tree, self.replicated)

    def feed(self, batches: Iterable[Any]) -> Iterator[Any]:
        """Copies each batch to the devices. The loop runs ahead of them, so this overlaps a step."""
        return (_put(batch, self.split) for batch in batches)


def _put(tree: Any, sharding: NamedSharding) -> Any:
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, np.asarray(x)), tree)


def to_host(tree: Any) -> Any:
    """NumPy copies of replicated arrays."""
    return jax.tree.map(lambda x: np.array(x.addressable_data(0)), tree)


def is_lead() -> bool:
    """Whether this is the process that writes files."""
    return jax.process_index() == 0


def sum_over_hosts(counts: np.ndarray) -> np.ndarray:
    if jax.process_count() == 1:
        return counts
    # As bytes, because JAX would cut 64-bit counts down to 32.
    gathered = multihost_utils.process_allgather(counts.astype(np.int64).view(np.uint8))
    return np.ascontiguousarray(gathered).view(np.int64).sum(0)
