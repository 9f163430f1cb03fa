"""The table of ways to paste source crops onto target crops."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jax import Array

from t2s_jax.augment.strong import pasted_pixels


class MixInputs(NamedTuple):
    """What a mix is given. B is the batch, and H and W are the crop's sides.

    Args:
        source_label: the source crops' labels, [B, H, W].
        pseudo_label: the teacher's labels of the target crops, [B, H, W].
        drawn_classes: bool [B, 256]: for each image, half of the ids in the source batch.
        class_count: the number of classes.
        settings: the mix's own section of the config.

    Example:
        >>> def cars(key, inputs: t2s_jax.MixInputs):
        ...     return inputs.source_label == 13
        >>> int(cars(None, t2s_jax.MixInputs(jnp.full((1, 2, 2), 13), None, None, 19, {})).sum())
        4
    """

    source_label: Array
    pseudo_label: Array
    drawn_classes: Array
    class_count: int
    settings: Any


class MixSpec(NamedTuple):
    """A mix, as an entry of `MIXES`. Its key there is a value of `self_training.mix_by`.

    Args:
        function: takes a random key and `MixInputs`, and gives bool [B, H, W]: the source's pixels that are
            pasted, with their labels. It runs under `jit`.
        settings: its own keys, `mixes.NAME.*`, with their defaults.

    Example:
        >>> def half(key, inputs):
        ...     return jax.random.bernoulli(key, inputs.settings.share, inputs.source_label.shape)
        >>> t2s_jax.MIXES["half"] = t2s_jax.MixSpec(half, {"share": 0.5})
        >>> t2s_jax.load_config("demo", {"self_training.mix_by": "half"}).mixes.half.share
        0.5
    """

    function: Callable[[Array, MixInputs], Array]
    settings: Mapping[str, Any] = {}


def _classmix(key: Array, inputs: MixInputs) -> Array:
    return pasted_pixels(inputs.source_label, inputs.drawn_classes, inputs.class_count)


MIXES = {"classmix": MixSpec(_classmix)}
