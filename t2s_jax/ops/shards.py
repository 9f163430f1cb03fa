"""A batch that is spread over devices, and cut into parts that run in turn.

The step is written for the whole batch. Only the networks run on each device by itself, with that device's
own copy of the weights, so their gradients stay local until `summed` adds them up once. With one device
and one part, every function here leaves its input as it is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "batch"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
SMALL = 2**16


class _Layout(NamedTuple):
    mesh: Mesh | None = None
    """None for one device."""
    on_a_device: bool = False
    part: Any = 0
    parts: int = 1


class Copies(NamedTuple):
    """A tree whose leaves have a row for each device."""

    tree: Any


_layout: ContextVar[_Layout] = ContextVar("layout", default=_Layout())  # noqa: B039


@contextmanager
def _changed(**changes: Any) -> Iterator[None]:
    token = _layout.set(_layout.get()._replace(**changes))
    try:
        yield
    finally:
        _layout.reset(token)


def spread_over(mesh: Mesh) -> Any:
    """A context for tracing a step."""
    return _changed(mesh=mesh if mesh.size > 1 else None)


def in_part(part: Any, parts: int) -> Any:
    """A context for tracing the networks on one of the batch's parts."""
    return _changed(part=part if parts > 1 else 0, parts=parts)


def count() -> int:
    mesh = _layout.get().mesh
    return 1 if mesh is None else mesh.size


def placed(tree: Any, spec: PartitionSpec) -> Any:
    mesh = _layout.get().mesh
    return tree if mesh is None else lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def split(batch: Any) -> Any:
    return placed(batch, SPLIT)


def copies(params: Any) -> Any:
    """Differentiate by these, and each device gets its own gradient."""
    if count() == 1:
        return params
    return Copies(placed(jax.tree.map(lambda x: jnp.broadcast_to(x, (count(), *x.shape)), params), SPLIT))


def summed(grads: Any, dtype: jnp.dtype) -> Any:
    """The gradient by `copies`, added up over the devices in `dtype`."""
    if not isinstance(grads, Copies):
        return grads

    def add_up(tree: Any) -> Any:
        total = lax.psum(jax.tree.map(lambda x: x[0].astype(dtype), tree), AXIS)
        return jax.tree.map(lambda x: x.astype(jnp.float32), total)

    return _mapped(add_up, SPLIT, WHOLE)(grads.tree)


def norm(grads: Any, part: str | None = None) -> Array:
    """Of the whole batch's gradient, or of one part of the network's.

    Adding the devices' gradients up for a log would double a step's traffic. So they add up their rows with
    random signs first, which keeps the norm to about a percent.
    """
    tree = grads.tree if isinstance(grads, Copies) else grads
    tree = tree if part is None else tree[part]
    if not isinstance(grads, Copies):
        return optax.tree.norm(_small_leaves_joined(tree))

    def sketch(x: Array) -> Array:
        mixed = jnp.arange(x.size, dtype=jnp.uint32).reshape(x.shape) * jnp.uint32(0x9E3779B1)
        mixed = (mixed ^ mixed >> 15) * jnp.uint32(0x85EBCA77)
        return jnp.where(mixed >> 31, x, -x).sum(tuple(range(x.ndim - 1))) if x.size > 4096 else x.ravel()

    def add_up(tree: Any) -> Array:
        return lax.psum(jnp.concatenate([sketch(x[0]) for x in jax.tree.leaves(tree)]), AXIS)

    return jnp.linalg.norm(_mapped(add_up, SPLIT, WHOLE)(tree))


def _small_leaves_joined(tree: Any) -> list[Array]:
    """A sum is several kernels to compile and launch, which for a small array cost more than copying it."""
    leaves = jax.tree.leaves(tree)
    small = [x.ravel() for x in leaves if x.size <= SMALL]
    return [x for x in leaves if x.size > SMALL] + ([jnp.concatenate(small)] if small else [])


def on_each_device(function: Callable[..., tuple[Any, Any]], shared: Any, *arguments: Any) -> tuple[Any, Any]:
    """`function(shared, *arguments)` gives a result for each image, and one that all devices agree on.

    `shared` is a tree that may hold `Copies`. An argument with three axes or more is a batch.
    """
    layout = _layout.get()
    if layout.mesh is None:
        return function(shared, *arguments)

    def local(shared: Any, part: Array, *arguments: Any) -> tuple[Any, Any]:
        shared = _with_copies(lambda each: jax.tree.map(lambda x: x[0], each.tree), lambda x: x, shared)
        with _changed(on_a_device=True, part=part):
            return function(shared, *arguments)

    specs = jax.tree.map(lambda x: SPLIT if jnp.ndim(x) >= 3 else WHOLE, arguments)
    shared_specs = _with_copies(lambda _: SPLIT, lambda _: WHOLE, shared)
    return _mapped(local, (shared_specs, WHOLE, *specs), (SPLIT, WHOLE))(shared, layout.part, *arguments)


def devices_inside() -> int:
    return count() if _layout.get().on_a_device else 1


def own_draws(draw: Callable[[tuple[int, ...]], Array], shape: tuple[int, ...], axis: int = 0) -> Array:
    """`draw(shape)`, so that an image's draws do not depend on the device or the part that has it."""
    layout, devices = _layout.get(), devices_inside()
    if devices * layout.parts == 1:
        return draw(shape)
    whole = draw((*shape[:axis], shape[axis] * devices * layout.parts, *shape[axis + 1 :]))
    by_image = jnp.moveaxis(whole, axis, 0).reshape(
        devices, shape[axis], layout.parts, *shape[:axis], *shape[axis + 1 :]
    )
    return jnp.moveaxis(by_image[lax.axis_index(AXIS) if devices > 1 else 0][:, layout.part], 0, axis)


def into_parts(tree: Any, parts: int) -> Any:
    """[B, ...] to [parts, B / parts, ...]. They are dealt like cards, so each image stays on its device."""
    dealt = jax.tree.map(lambda x: x.reshape(-1, parts, *x.shape[1:]).swapaxes(0, 1), tree)
    return placed(dealt, PartitionSpec(None, AXIS))


def part_by_part(function: Callable[[Any], tuple[Any, Any]], batch: Any, parts: int) -> tuple[Any, Any]:
    """`function(batch)` gives a result for each image, and another, of which the last part's is kept."""
    if parts == 1:
        return function(batch)
    by_image, others = lax.map(function, into_parts(batch, parts))
    joined = jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:]), by_image)
    return split(joined), jax.tree.map(lambda x: x[-1], others)


def firsts(batch: Array) -> Array:
    """Each device's first image, joined along their rows, so that device 0 holds image 0."""
    return placed(batch.reshape(count(), -1, *batch.shape[1:])[:, 0].reshape(-1, *batch.shape[2:]), SPLIT)


def _mapped(function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Callable[..., Any]:
    mesh = _layout.get().mesh
    return jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)


def _with_copies(of_copies: Callable[[Copies], Any], of_others: Callable[[Any], Any], tree: Any) -> Any:
    return jax.tree.map(
        lambda x: of_copies(x) if isinstance(x, Copies) else of_others(x),
        tree,
        is_leaf=lambda x: isinstance(x, Copies),
    )
