"""Everything about a run that is fixed when the step is compiled."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

from jax import Array
from ml_collections import ConfigDict

from t2s_jax.config.terms import Terms, terms_of
from t2s_jax.losses.pull import PullSettings
from t2s_jax.method.schedule.schedule import Schedule
from t2s_jax.models.layers import Mode
from t2s_jax.models.network import Network, Variables, build_model


@dataclass(frozen=True, eq=False)
class Method:
    config: ConfigDict
    terms: Terms
    model: Network
    schedule: Schedule = Schedule()
    """`training.compiling` gives it the one for the run's devices."""
    shows_batch: bool = False
    """Whether the step also gives out its views and pseudo-labels, and leaves the old state intact."""

    @staticmethod
    def of(config: ConfigDict) -> "Method":
        terms = terms_of(config)
        return Method(
            config,
            terms,
            build_model(config, with_projector=terms.pull and config.pull.features == "projector"),
            Schedule(parts=config.accumulate),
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
        settings = PullSettings(**{f.name: self.config.pull[f.name] for f in fields(PullSettings)})
        return replace(settings, reduction="sum") if settings.reduction == "auto" else settings

    def settings_of(self, section: str, name: str) -> Any:
        """The config's keys of an entry in one of the method's tables."""
        return self.config.get(section, {}).get(name, {})

    def run(
        self,
        part: Callable[..., Any],
        variables: Variables,
        image: Array,
        mode: Mode,
        *arguments: Any,
        key: Array | None = None,
        **by_image: Any,
    ) -> tuple[Any, Any]:
        """Calls a method of `Network`. Returns its result and the new running statistics.

        `arguments` hold for the whole batch. Those in `by_image` have a row for each image.
        """

        def apply(shared: Any, batch: Any) -> tuple[Any, Any]:
            (variables, key, arguments) = shared
            (image, by_image) = batch
            rngs = {} if key is None else {"dropout": key}
            result, changed = self.model.apply(
                variables,
                image,
                mode,
                *arguments,
                **by_image,
                method=part,
                rngs=rngs,
                mutable=["batch_stats"],
            )
            return result, changed.get("batch_stats", {})

        return self.schedule.run(apply, (variables, key, arguments), (image, by_image))

    def run_in_parts(
        self, part: Callable[..., Any], variables: Variables, image: Array, mode: Mode, **by_image: Any
    ) -> tuple[Any, Any]:
        """`run` on the whole batch, for a pass with no gradient and no dropout."""
        return self.schedule.in_parts(
            lambda batch: self.run(part, variables, batch[0], mode, **batch[1]), (image, by_image)
        )
