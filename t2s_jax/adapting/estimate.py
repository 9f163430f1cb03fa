"""How long a run will take, from its arithmetic and this machine's rate of products."""

import time
from collections.abc import Iterator

import jax
import numpy as np
from ml_collections import ConfigDict

from t2s_jax.adapting import guard
from t2s_jax.adapting.proposal import EFFORTS, Proposal
from t2s_jax.adapting.rules import BUDGETS, Budget, cells_of, choose
from t2s_jax.config.terms import terms_of
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import UserError
from t2s_jax.features import head, ranking, trial
from t2s_jax.formats.sizes import Size, fitted_size
from t2s_jax.models.dinov2 import PATCH
from t2s_jax.models.encoders import ENCODERS
from t2s_jax.ops.hardware import current, products_for
from t2s_jax.runtime.progress import warn

COMPILING_SECONDS, STEP_COMPILING_SECONDS = 45, 90
"""On a CPU of `_USUAL_RATE`. Faster ones compile faster too."""
_USUAL_RATE = 1.2e11
_FEWEST_STEPS = 30
_MOST_MINUTES = 10_000


def expected_seconds(config: ConfigDict, datasets: dict[str, Dataset]) -> float:
    """With nothing in the feature store, and nothing compiled."""
    return _seconds(config, datasets, product_rate(config))


def require_minutes(minutes: float) -> None:
    if not 0 < minutes <= _MOST_MINUTES:
        raise UserError(f"--minutes must be above 0 and at most {_MOST_MINUTES}, not {minutes:g}.")


def within_minutes(proposal: Proposal, minutes: float, size: int | None) -> Proposal:
    """With the budget whose expected time is nearest."""
    require_minutes(minutes)
    accelerated = current().platform != "cpu"
    rate = product_rate(proposal.config)
    tried = []
    for budget in _growing_budgets(accelerated):
        choices = choose(proposal.fingerprint, f"{minutes:g} min", accelerated, size, budget)
        candidate = proposal.with_choices(choices)
        tried.append((_seconds(candidate.config, proposal.datasets, rate) / 60, candidate))
        if tried[-1][0] > minutes:
            break
    if tried[0][0] > 1.3 * minutes:
        warn(f"The least that this data needs here is about {tried[0][0]:.1f} minutes.")
    return proposal.with_choices(min(tried, key=lambda each: abs(each[0] - minutes))[1].choices)


def _growing_budgets(accelerated: bool) -> Iterator[Budget]:
    """From a cut-down `quick`, through longer head starts, to ever more steps of fine-tuning."""
    quick, standard, thorough = (BUDGETS[effort, accelerated] for effort in EFFORTS)
    for share in 0.75 ** np.arange(10, -1, -1):
        yield quick._replace(
            cached_cells=round(share * quick.cached_cells),
            target_cells=round(share * quick.target_cells),
            head_steps=round(share**0.5 * quick.head_steps),
            most_cells=round(share**0.8 * quick.most_cells),
        )
    yield standard._replace(steps=0, head_steps=quick.head_steps)
    yield standard._replace(steps=0)
    yield thorough._replace(steps=0)
    for steps in np.round(_FEWEST_STEPS * 1.15 ** np.arange(70)).astype(int).tolist():
        yield (standard if steps < 2 * thorough.steps else thorough)._replace(steps=steps)


def _seconds(config: ConfigDict, datasets: dict[str, Dataset], rate: float) -> float:
    encoder = ENCODERS[config.model.encoder].build()
    width = getattr(encoder, "width", 384)
    depth = getattr(encoder, "depth", 12)

    def forward(size: Size) -> float:
        return depth * cells_of(size) * (24 * width**2 + 4 * cells_of(size) * width)

    val, target = (len(datasets.get(role, ())) for role in ("val", "target"))
    masks = 2 * (val + 4)  # with their mirror images
    masks += config.guard.held_out + (min(target, guard.TARGET_IMAGES) if config.steps else 0)
    flops = config.head_start.views * forward(config.source.size)
    flops += (config.head_start.target_views + masks * (2 if config.steps else 1)) * forward(config.val.size)
    flops += 6 * config.head_start.steps * head.CELLS * 8 * width * config.model.decoder_width
    if target:
        flops += 10 * config.head_start.trial_crops * forward((trial.CROP_CELLS * PATCH,) * 2)
        flops += min(target, ranking.RANKED_IMAGES) * forward(
            fitted_size(config.val.size, ranking.REDUCED_SIZE)
        )
    if config.steps:
        terms = terms_of(config)
        passes = 3 + 4 * terms.self_training + 3 * terms.masking + 4 * terms.pull
        flops += 1.3 * config.steps * config.batch_size * passes * forward((config.crop_size,) * 2)
    compiling = COMPILING_SECONDS + (STEP_COMPILING_SECONDS if config.steps else 0)
    if current().platform == "cpu":
        compiling *= (_USUAL_RATE / rate) ** 0.5
    return compiling + flops / (0.75 * rate)


def product_rate(config: ConfigDict) -> float:
    """FLOP a second."""
    side = 1024 if current().platform == "cpu" else 4096
    dtype = current().compute_dtype(config.precision)
    x = jax.device_put(np.ones((side, side), current().activation_dtype(dtype)))
    times = []
    with products_for(dtype):
        for _ in range(8):
            start = time.perf_counter()
            (x @ x).block_until_ready()
            times.append(time.perf_counter() - start)
    return 2 * side**3 / min(times)
