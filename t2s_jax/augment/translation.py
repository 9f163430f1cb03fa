"""T(x_s): the table of translation engines, and each image's draw of one."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from ml_collections import ConfigDict

from t2s_jax.augment.blur import random_blur
from t2s_jax.augment.colour import simclr_jitter
from t2s_jax.augment.engines.adain import ADAIN
from t2s_jax.augment.engines.cartoon import CARTOON
from t2s_jax.augment.engines.colours import HISTOGRAM, INVERSE, RECOLOUR, TRANSPORT
from t2s_jax.augment.engines.engine import Engine, EngineInputs
from t2s_jax.augment.engines.fda import FDA
from t2s_jax.augment.engines.style import STYLE
from t2s_jax.augment.engines.weather import WEATHER
from t2s_jax.datasets.batching.batch import Batch
from t2s_jax.ops.order import only_if
from t2s_jax.ops.shards import Shards

ENGINES = {
    "fda": FDA,
    "jitter": Engine(lambda key, inputs: simclr_jitter(key, inputs.images)),
    "blur": Engine(lambda key, inputs: random_blur(key, inputs.images, 0.1, 2.0)),
    "folder": Engine(lambda key, inputs: jnp.asarray(inputs.translated), needs=("folder",)),
    "style": STYLE,
    "adain": ADAIN,
    "weather": WEATHER,
    "cartoon": CARTOON,
    "histogram": HISTOGRAM,
    "transport": TRANSPORT,
    "inverse": INVERSE,
    "recolour": RECOLOUR,
}


def lacking_files(name: str, settings: ConfigDict) -> list[str]:
    """The config keys that must still be set for this engine to run."""
    return [f"translation.{key}" for key in ENGINES[name].needs if not settings[key]]


def load_engines(names: Sequence[str], settings: ConfigDict) -> dict[str, Any]:
    return {name: load(settings) for name in names if (load := ENGINES[name].load)}


def engine_shapes(names: Sequence[str]) -> dict[str, Any]:
    return {name: shapes() for name in names if (shapes := ENGINES[name].shapes)}


def translate(
    key: Array,
    batch: Batch,
    names: Sequence[str],
    settings: ConfigDict,
    weights: dict[str, Any],
    shards: Shards = Shards(),
) -> Array:
    """The pseudo-target crops, float32 in 0-255. Each image draws one of the engines `names`."""
    translated = _by_drawn_engines(key, batch, names, settings, weights, shards)
    if batch.of_target_kind is None:
        return translated
    return jnp.where(batch.of_target_kind[:, None, None, None], batch.source, translated)


def _by_drawn_engines(
    key: Array,
    batch: Batch,
    names: Sequence[str],
    settings: ConfigDict,
    weights: dict[str, Any],
    shards: Shards,
) -> Array:
    choice_key, *keys = jax.random.split(key, 1 + len(names))
    result = jnp.asarray(batch.source, jnp.float32)
    choice = jax.random.randint(choice_key, (len(result), 1, 1, 1), 0, len(names))
    for i, name in enumerate(names):

        def run(key: Array = keys[i], name: str = name) -> Array:
            return _run(key, ENGINES[name], batch, settings, weights.get(name), shards)

        if len(names) == 1:
            return run()
        chosen = choice == i
        result = jnp.where(chosen, only_if(chosen.any(), run, result), result)
    return result


def _run(
    key: Array, engine: Engine, batch: Batch, settings: ConfigDict, weights: Any, shards: Shards
) -> Array:
    pictures = (batch.canvas if engine.on_canvas else batch.source, batch.style, batch.translated)
    images, style, translated = jax.tree.map(lambda x: jnp.asarray(x, jnp.float32), pictures)
    images = engine.translate(key, EngineInputs(images, style, translated, settings, weights, shards))
    if engine.on_canvas:
        crop = batch.source.shape[1:]
        images = jax.vmap(lambda x, at: lax.dynamic_slice(x, (at[0], at[1], 0), crop))(images, batch.corner)
    return images.clip(0, 255)
