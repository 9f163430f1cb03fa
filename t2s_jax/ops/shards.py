"""A batch that is spread over devices, and cut into parts that run in turn.

The step is written for the whole batch. Only the networks run on each device by itself, with that device's
own copy of the weights, so their gradients stay local until `Shards.summed` adds them up once. With one
device and one part, everything here leaves its input as it is.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "batch"
SPLIT = PartitionSpec(AXIS)
WHOLE = PartitionSpec()
SMALL = 2**16


class Copies(NamedTuple):
    """A tree whose leaves have a row for each device."""

    tree: Any


@dataclass(frozen=True)
class Shards:
    mesh: Mesh | None = None

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def placed(self, tree: Any, spec: PartitionSpec) -> Any:
        if self.mesh is None or self.count == 1:
            return tree
        return lax.with_sharding_constraint(tree, NamedSharding(self.mesh, spec))

    def mapped(self, function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Callable[..., Any]:
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )

    def run(
        self, function: Callable[[Any, Any], tuple[Any, Any]], shared: Any, batch: Any
    ) -> tuple[Any, Any]:
        """`function(shared, batch)` gives a result for each image, and one that all devices agree on.

        Each device gets its own images of `batch`, and all of `shared` but the others' `Copies`.
        """
        if self.count == 1:
            return function(shared, batch)

        def local(shared: Any, batch: Any, part: Array) -> tuple[Any, Any]:
            shared = _with_copies(lambda each: jax.tree.map(lambda x: x[0], each.tree), lambda x: x, shared)
            with _at(devices=self.count, part=part):
                return function(shared, batch)

        shared_specs = _with_copies(lambda _: SPLIT, lambda _: WHOLE, shared)
        run = self.mapped(local, (shared_specs, SPLIT, WHOLE), (SPLIT, WHOLE))
        return run(shared, batch, _place.get().part)

    def copies(self, params: Any) -> Any:
        """Differentiate by these, and each device gets its own gradient."""
        if self.count == 1:
            return params
        rows = jax.tree.map(lambda x: jnp.broadcast_to(x, (self.count, *x.shape)), params)
        return Copies(self.placed(rows, SPLIT))

    def summed(self, grads: Any, dtype: jnp.dtype) -> Any:
        """The gradient by `copies`, added up over the devices in `dtype`."""
        if self.count == 1:
            return grads

        def add_up(tree: Any) -> Any:
            total = lax.psum(jax.tree.map(lambda x: x[0].astype(dtype), tree), AXIS)
            return jax.tree.map(lambda x: x.astype(jnp.float32), total)

        return self.mapped(add_up, SPLIT, WHOLE)(_with_copies(lambda each: each.tree, lambda x: x, grads))

    def norm(self, grads: Any) -> Array:
        """Of the whole batch's gradient, from the gradient by `copies`.

        Adding the devices' gradients up for a log would double a step's traffic. So they add up their rows
        with random signs first, which keeps the norm to about a percent.
        """
        if self.count == 1:
            return optax.tree.norm(_small_leaves_joined(grads))

        def add_up(leaves: list[Array]) -> Array:
            return lax.psum(jnp.concatenate([_sketch(x[0]) for x in leaves]), AXIS)

        return jnp.linalg.norm(self.mapped(add_up, SPLIT, WHOLE)(jax.tree.leaves(grads)))

    def into_parts(self, batch: Any, parts: int) -> Any:
        """[B, ...] to [parts, B / parts, ...], dealt like cards, so that each image stays on its device."""
        dealt = jax.tree.map(lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), batch)
        return self.placed(dealt, PartitionSpec(None, AXIS))

    def part_by_part(
        self, function: Callable[[Any], tuple[Any, Any]], batch: Any, parts: int
    ) -> tuple[Any, Any]:
        """`function(batch)` gives a result for each image, and another, of which the last part's is kept."""
        if parts == 1:
            return function(batch)
        by_image, others = lax.map(function, self.into_parts(batch, parts))
        joined = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), by_image)
        return self.placed(joined, SPLIT), jax.tree.map(lambda x: x[-1], others)

    def firsts(self, batch: Array) -> Array:
        """Each device's first image, joined along their rows, so that device 0 holds image 0."""
        firsts = batch.reshape(self.count, -1, *batch.shape[1:])[:, 0]
        return self.placed(firsts.reshape(-1, *batch.shape[2:]), SPLIT)


def without_copies(params: Any) -> Any:
    """For parameters that serve outside `Shards.run`. Each copy gets an equal part of the gradient."""
    return _with_copies(lambda each: jax.tree.map(lambda x: x.mean(0), each.tree), lambda x: x, params)


class _Place(NamedTuple):
    """Which of the batch's images a network is running on. Its layers take no argument that could say."""

    devices: int = 1
    part: Any = 0
    parts: int = 1


_place: ContextVar[_Place] = ContextVar("place", default=_Place())  # noqa: B039


@contextmanager
def _at(**changes: Any) -> Iterator[None]:
    token = _place.set(_place.get()._replace(**changes))
    try:
        yield
    finally:
        _place.reset(token)


def in_part(part: Any, parts: int) -> AbstractContextManager[None]:
    """A context for tracing the networks on one of the batch's parts."""
    return _at(part=part if parts > 1 else 0, parts=parts)


def devices_inside() -> int:
    """For a layer: how many devices share the batch of which it has a piece."""
    return _place.get().devices


def own_draws(draw: Callable[[tuple[int, ...]], Array], shape: tuple[int, ...], axis: int = 0) -> Array:
    """For a layer: `draw(shape)`, such that an image's draws do not depend on its device or its part."""
    devices, part, parts = _place.get()
    if devices * parts == 1:
        return draw(shape)
    whole = draw((*shape[:axis], shape[axis] * devices * parts, *shape[axis + 1 :]))
    by_image = jnp.moveaxis(whole, axis, 0).reshape(
        devices, shape[axis], parts, *shape[:axis], *shape[axis + 1 :]
    )
    return jnp.moveaxis(by_image[lax.axis_index(AXIS) if devices > 1 else 0][:, part], 0, axis)


def _sketch(x: Array) -> Array:
    if x.size <= 4096:
        return x.ravel()
    mixed = jnp.arange(x.size, dtype=jnp.uint32).reshape(x.shape) * jnp.uint32(0x9E3779B1)
    mixed = (mixed ^ mixed >> 15) * jnp.uint32(0x85EBCA77)
    return jnp.where(mixed >> 31, x, -x).sum(tuple(range(x.ndim - 1)))


def _small_leaves_joined(tree: Any) -> list[Array]:
    """A sum is several kernels to compile and launch, which for a small array cost more than copying it."""
    leaves = jax.tree.leaves(tree)
    small = [x.ravel() for x in leaves if x.size <= SMALL]
    # Fused with the sum, a hundred pieces make one kernel that takes minutes to compile.
    joined = [lax.optimization_barrier(jnp.concatenate(small))] if small else []
    return [x for x in leaves if x.size > SMALL] + joined


def _with_copies(of_copies: Callable[[Copies], Any], of_others: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda x: of_copies(x) if isinstance(x, Copies) else of_others(x),
        tree,
        is_leaf=lambda x: isinstance(x, Copies),
    )
