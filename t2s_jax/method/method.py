"""Everything about a run that is fixed when the step is compiled."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from jax import Array
from ml_collections import ConfigDict

from t2s_jax.config.terms import Terms, terms_of
from t2s_jax.losses.pull import PullSettings
from t2s_jax.models.layers import Mode
from t2s_jax.models.network import Network, Variables, build_model
from t2s_jax.ops import shards


@dataclass(frozen=True, eq=False)
class Method:
    config: ConfigDict
    terms: Terms
    model: Network

    @staticmethod
    def of(config: ConfigDict) -> "Method":
        terms = terms_of(config)
        return Method(
            config,
            terms,
            build_model(config, with_projector=terms.pull and config.pull.features == "projector"),
        )

    @property
    def class_count(self) -> int:
        return len(self.config.classes)

    @property
    def view_weights(self) -> dict[str, float]:
        """The cross-entropies in use, in the order of their passes, and their weights."""
        weights = {"source": 1.0}
        if self.terms.self_training:
            weights["target"] = self.config.self_training.weight
        if self.terms.masking:
            weights["masked"] = self.config.masking.weight
        return weights

    @property
    def pull_settings(self) -> PullSettings:
        return PullSettings(**{f.name: self.config.pull[f.name] for f in fields(PullSettings)})

    def run(
        self,
        part: Callable[..., Any],
        variables: Variables,
        image: Array,
        mode: Mode,
        *arguments: Any,
        key: Array | None = None,
    ) -> tuple[Any, Any]:
        """Calls a method of `Network`. Returns its result and the new running statistics."""

        def apply(variables: Variables, key: Array | None, image: Array, *arguments: Any) -> tuple[Any, Any]:
            rngs = {} if key is None else {"dropout": key}
            result, changed = self.model.apply(
                variables, image, mode, *arguments, method=part, rngs=rngs, mutable=["batch_stats"]
            )
            return result, changed.get("batch_stats", {})

        return shards.on_each_device(apply, variables, key, image, *arguments)

    def run_in_parts(
        self, part: Callable[..., Any], variables: Variables, image: Array, mode: Mode
    ) -> tuple[Any, Any]:
        """`run` on the whole batch, for a pass with no gradient and no dropout."""
        return shards.part_by_part(
            lambda x: self.run(part, variables, x, mode), image, self.config.accumulate
        )
