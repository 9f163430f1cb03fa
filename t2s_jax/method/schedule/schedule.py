"""In which order, and on which devices, a step's passes run. That changes results only by rounding."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from t2s_jax.method.schedule.in_turn import term_by_term
from t2s_jax.method.schedule.objective import Crops, Loss, Objective, gradient_ratio, row, stacked
from t2s_jax.method.schedule.together import all_terms
from t2s_jax.ops import order
from t2s_jax.ops.gather import gather_rows
from t2s_jax.ops.shards import WHOLE, Shards


@dataclass(frozen=True)
class Schedule:
    shards: Shards = Shards()
    parts: int = 1
    """Of the batch, which run one after another."""
    together: bool = False
    """For a batch in one part, and an encoder with no running statistics."""
    holds_back: bool = True
    """In turn: whether a loss's arrays wait until the last one's are gone. A GPU's host then waits too."""
    waits_for_teacher: bool = False
    """Likewise for the first loss's arrays, and the teacher's."""
    exchange_dtype: jnp.dtype = jnp.dtype("float32")  # noqa: RUF009
    """In which the devices add their gradients up."""

    def value_and_grad_of_sum(
        self,
        losses: Mapping[str, Callable[[], Loss]],
        student: Any,
        encode: Callable[[Any, Crops], Any],
        teacher_done: Array | None = None,
    ) -> Objective:
        """The sum of all terms, and its gradient.

        Args:
            losses: each is called when its turn comes, so that what it prepares takes no memory before.
            student: `params`, with the encoder's under "encoder", and `batch_stats`.
            encode: `encode(variables, crops)` is the `encoded` of a `Loss`.
            teacher_done: any number that the teacher's pass on the target ends with.

        Returns:
            Its metrics are the sums of the terms', with a term's name in place of `{}`. Beside them are
            `gradient_norm/<term>` and `gradient_norm/total`; and for each later loss `<loss>/gradient_ratio`,
            the norm of its gradient on the encoder over that of all before it.
        """
        if self.together:
            objective = all_terms(
                self.shards, {name: make() for name, make in losses.items()}, student, encode
            )
        else:
            (_, make), *later = losses.items()
            first = partial(self._in_turn, make, student)
            if self.holds_back and self.waits_for_teacher and teacher_done is not None:
                first = partial(order.after, teacher_done, first)
            objective = first()
            for name, make in later:
                objective = self.followed_by(objective, name, make, student["params"])
        grads = self.shards.summed(objective.grads, self.exchange_dtype)
        metrics = objective.metrics | {"gradient_norm/total": Shards().norm(grads)}
        total, metrics = self.shards.placed((objective.total, metrics), WHOLE)
        return Objective(total, grads, objective.batch_stats, metrics)

    def encode_together(
        self, encode: Callable[[Any, Array], Any], passes: dict[str, tuple[Any, Array]]
    ) -> dict[str, Any]:
        """Together: `encode(weights, images)` for all `passes` at once. In turn, nothing is done ahead."""
        if not (self.together and passes):
            return {}
        weights, images = zip(*passes.values(), strict=True)
        if all(each is weights[0] for each in weights):
            encoded = jax.vmap(partial(encode, weights[0]))(stacked(images))
        else:
            encoded = jax.vmap(encode)(stacked(weights), stacked(images))
        return {name: row(encoded, i) for i, name in enumerate(passes)}

    def run(self, network: Callable[[Any, Any], tuple[Any, Any]], shared: Any, batch: Any) -> tuple[Any, Any]:
        """`network(shared, batch)` gives a result for each image, and the running statistics."""
        return self.shards.run(network, shared, batch)

    def in_parts(self, forward: Callable[[Any], tuple[Any, Any]], batch: Any) -> tuple[Any, Any]:
        """For a pass with no gradient and no dropout. The statistics are the last part's."""
        return self.shards.part_by_part(forward, batch, self.parts)

    def for_sampling(self, labels: Any) -> Any:
        """Labels are small, so each device takes them all and draws the same pixels by itself."""
        return self.shards.placed(labels, WHOLE)

    def gather(self, tables: Sequence[Array], index: Array) -> Array:
        return gather_rows(tables, index, self.shards)

    def first_example(self, batch: Array) -> Array:
        return self.shards.firsts(batch)

    def followed_by(self, before: Objective, name: str, make: Callable[[], Loss], params: Any) -> Objective:
        """In turn: adds a later loss."""
        work = partial(self._in_turn, make, {"params": params, "batch_stats": before.batch_stats})
        new = order.after(before.total, work) if self.holds_back else work()
        ratio = gradient_ratio(self.shards, name, new.grads["encoder"], before.grads["encoder"])
        grads = optax.tree.add(before.grads, new.grads)
        metrics = before.metrics | new.metrics | ratio
        return Objective(before.total + new.total, grads, new.batch_stats, metrics)

    def _in_turn(self, make: Callable[[], Loss], student: Any) -> Objective:
        return term_by_term(self.shards, self.parts, make(), student)
