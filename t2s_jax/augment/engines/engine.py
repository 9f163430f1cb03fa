"""The interface of a translation engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from ml_collections import ConfigDict

from t2s_jax.ops.shards import Shards


class EngineInputs(NamedTuple):
    """What a translation engine is given. Images are float [B, H, W, 3] in 0-255.

    Args:
        images: the source's crops; for an engine that is `on_canvas`, the canvases around them.
        style: for an engine that `reads_style`: whole target images, or pictures from `translation.styles`.
        translated: the same crops of the images in `translation.folder`.
        settings: the config's `translation` section.
        weights: what the engine's `load` returned.
        schedule: for work that XLA cannot spread over devices by itself.

    Example:
        >>> inputs = t2s_jax.EngineInputs(images=jnp.zeros((2, 8, 8, 3)), translated=jnp.ones((2, 8, 8, 3)))
        >>> t2s_jax.ENGINES["folder"].translate(jax.random.key(0), inputs).shape
        (2, 8, 8, 3)
    """

    images: Array
    style: Array | None = None
    translated: Array | None = None
    settings: Any = None
    weights: Any = None
    schedule: Shards = Shards()


class Engine(NamedTuple):
    """A way to make source images look like the target, as an entry of `ENGINES`.

    Args:
        translate: takes a random key and `EngineInputs`, and gives images of the same shape. It runs under
            `jit`, and its result is clipped to 0-255.
        on_canvas: whether it works on a canvas of the target's size, from which the crop is then cut.
        reads_style: whether it needs `EngineInputs.style`.
        needs: the `translation.*` keys that name its files.
        load: reads a tree of arrays from those files, once a run. Checkpoints keep it.
        shapes: gives that tree's `jax.ShapeDtypeStruct`s.

    Example:
        >>> t2s_jax.ENGINES["negative"] = t2s_jax.Engine(lambda key, inputs: 255 - inputs.images)
        >>> t2s_jax.load_config("demo", {"translation.engines": "fda,negative"}).translation.engines
        ('fda', 'negative')
    """

    translate: Callable[[Array, EngineInputs], Array]
    on_canvas: bool = False
    reads_style: bool = False
    needs: tuple[str, ...] = ()
    load: Callable[[ConfigDict], Any] | None = None
    shapes: Callable[[], Any] | None = None
