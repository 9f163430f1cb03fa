"""The table of losses that config files add."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array


class LossInputs(NamedTuple):
    """What a loss of your own is given. B is the batch, H and W the crop's sides, and C the classes.

    Args:
        logits: the student's, float32 [B, H, W, C].
        stages: its encoder's four feature maps [B, h, w, D]. With HRDA they are those of the context.
        image: the crops that it saw, [B, H, W, 3] in 0-255.
        label: [B, H, W]: the source's labels or, on the target, the teacher's pseudo-labels. Padding and
            unlabelled pixels are 255.
        weight: [B, H, W]: on the target, the pseudo-labels' weight in self-training; on the source, 1.
        step: the number of steps done.
        settings: the loss's own section of the config.
        confidence: [B, H, W]: on the target, the teacher's largest probability; on the source, 1.
        is_target: bool [B].
        params: the loss's own, if it has any.

    Example:
        >>> def mean_confidence(key, inputs: t2s_jax.LossInputs):
        ...     return jax.nn.softmax(inputs.logits).max(-1).mean(where=inputs.label != 255)
        >>> inputs = t2s_jax.LossInputs(jnp.zeros((1, 8, 8, 4)), [], None, jnp.zeros((1, 8, 8)), None, 0, {})
        >>> float(mean_confidence(None, inputs))
        0.25
    """

    logits: Array
    stages: list[Array]
    image: Array
    label: Array
    weight: Array
    step: Array
    settings: Any
    confidence: Any = None
    is_target: Any = None
    params: Any = None


class LossSpec(NamedTuple):
    """A loss of your own, as an entry of `LOSSES`. It gets one more pass of the student in each step.

    The entry NAME has the config keys `losses.NAME.weight`, which is 0 until a config sets it,
    `losses.NAME.images`, and one for each of its `settings`.

    Args:
        function: takes a random key and `LossInputs`, and gives a scalar, which should be a mean over the
            batch. It runs under `jit`.
        images: the crops that the student is shown: "target", "source", "pseudo_target", or "both", where
            the first half of the batch is the source's and the second the target's.
        settings: its own keys, with their defaults: numbers, booleans, text, or tuples of numbers.
        first_params: takes a random key and the config, and gives a dictionary of arrays. They are trained at
            the heads' rate, and checkpoints keep them.

    Example:
        >>> def small_logits(key, inputs):
        ...     return (jnp.abs(inputs.logits) ** inputs.settings.power).mean()
        >>> t2s_jax.LOSSES["small"] = t2s_jax.LossSpec(small_logits, "source", {"power": 2.0})
        >>> t2s_jax.defaults().losses.small.power
        2.0
    """

    function: Callable[[Array, LossInputs], Array]
    images: str = "target"
    settings: Mapping[str, Any] = {}
    first_params: Callable[[Array, Any], Any] | None = None


LOSSES: dict[str, LossSpec] = {}
