"""How long a run will take, from its arithmetic and this machine's rate of products."""

import time

import jax
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.adapting import guard
from t2s_jax.adapting.features import fit, ranking
from t2s_jax.adapting.rules import cells_of
from t2s_jax.config.terms import terms_of
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.formats.sizes import Size
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.ops.hardware import current, products_for

COMPILING_SECONDS, STEP_COMPILING_SECONDS = 45, 90


def expected_seconds(config: ConfigDict, datasets: dict[str, Dataset]) -> float:
    """Rough: within a factor of 1.5 on a Zen 3."""
    encoder = ENCODERS[config.model.encoder].build()
    width, depth = getattr(encoder, "width", 384), getattr(encoder, "depth", 12)

    def forward(size: Size) -> float:
        return depth * cells_of(size) * (24 * width**2 + 4 * cells_of(size) * width)

    val, target = (len(datasets.get(role, ())) for role in ("val", "target"))
    if config.inference.mirror:
        val *= 2
    flops = config.head_start.views * forward(config.source.size) + (val + 4) * forward(config.val.size)
    flops += 6 * config.head_start.steps * fit.CELLS * 8 * width * config.model.decoder_width
    flops += min(target, ranking.MOST_CANDIDATES) * forward(ranking.REDUCED_SIZE)
    if config.steps:
        terms = terms_of(config)
        passes = 3 + 4 * terms.self_training + 3 * terms.masking + 4 * terms.pull
        flops += 1.3 * config.steps * config.batch_size * passes * forward((config.crop_size,) * 2)
        flops += (val + 4 * (config.guard.held_out + min(target, guard.TARGET_IMAGES))) * forward(
            config.val.size
        )
    compiling = COMPILING_SECONDS + (STEP_COMPILING_SECONDS if config.steps else 0)
    return compiling + flops / (0.75 * _rate(config))


def _rate(config: ConfigDict) -> float:
    """FLOP a second."""
    side, dtype = 1024 if current().platform == "cpu" else 4096, current().compute_dtype(config.precision)
    x, times = jax.device_put(np.ones((side, side), current().activation_dtype(dtype))), []
    with products_for(dtype):
        for _ in range(4):
            start = time.perf_counter()
            (x @ x).block_until_ready()
            times.append(time.perf_counter() - start)
    return 2 * side**3 / min(times)
