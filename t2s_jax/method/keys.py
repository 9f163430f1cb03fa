"""The keys of the pull loss: the teacher's features, each with its class."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jax import Array

from t2s_jax.losses.pseudo_labels import PseudoLabels
from t2s_jax.losses.pull import Pixels
from t2s_jax.method.method import Method
from t2s_jax.models.layers import TEACH
from t2s_jax.models.network import Network, Variables


class PullKeys(NamedTuple):
    positives: Pixels
    """Their class means are k⁺."""
    source: Pixels
    target: Pixels | None
    """k⁻ is drawn from these two. In generalisation there is no target."""


def target_keys(
    method: Method, teacher: Variables, image: Array, pseudo: PseudoLabels, stages: Sequence[Array]
) -> Pixels:
    """From the `stages` that gave the pseudo-labels, so that the encoder sees the target once."""
    features, _ = method.run(Network.project, teacher, image, TEACH, stages=stages)
    return Pixels.on_grid(features, *pseudo)


def pull_keys(
    method: Method,
    teacher: Variables,
    images: dict[str, Array],
    source_label: Array,
    target: Pixels | None,
    stages: Mapping[str, Sequence[Array]] | None = None,
) -> PullKeys:
    """`images` has the source and pseudo-target crops, which share their label.

    `stages` has the teacher's of those that its encoder has seen already.
    """

    def labelled_keys(domain: str) -> Pixels:
        own_stages = stages.get(domain) if stages else None
        features, _ = method.run_in_parts(Network.project, teacher, images[domain], TEACH, stages=own_stages)
        return Pixels.on_grid(features, source_label)

    source = labelled_keys("source")
    domain = method.config.pull.positives_from
    positives = (
        labelled_keys(domain) if domain == "pseudo_target" else target if domain == "target" else source
    )
    assert positives is not None
    return PullKeys(positives, source, target)
