"""What the hosts of one run must agree on."""

import json
import time
import zlib
from collections.abc import Iterator
from typing import Any

import jax
from ml_collections import ConfigDict

from t2s_jax.config.own_parts import settings_of_parts
from t2s_jax.config.resolving import flat_settings
from t2s_jax.config.settings import SETTINGS
from t2s_jax.errors import UserError, abridge
from t2s_jax.method.state import TrainState
from t2s_jax.runtime.hosts import from_each_host
from t2s_jax.weights.digest import checksum_of

STEPS_A_VOTE = 8
"""A vote makes each host wait for its devices, so it is not taken at every step."""
IN_STEP = (
    "log_every", "eval_every", "checkpoint_every", "max_bad_steps", "precision", "remat", "fused_attention",
    *(key for key in SETTINGS if key.startswith("speed.")),
)  # fmt: skip
"""Free keys that must be the same all the same, or the hosts would wait at different places."""


def steps_a_vote() -> int:
    return STEPS_A_VOTE if jax.process_count() > 1 else 1


def require_same_start(config: ConfigDict, names: dict[str, Any], state: TrainState | None) -> None:
    """`names` has each role's images. `state` is what this host would resume."""
    if jax.process_count() == 1:
        return
    flat = flat_settings(config)
    facts = {key: flat[key] for key, setting in SETTINGS.items() if not setting.free or key in IN_STEP}
    facts |= {
        f"the {role} images": list(names.get(role, ())) for role in ("source", "target", "val", "labelled")
    }
    facts["losses"] = settings_of_parts(config)
    digests = {key: zlib.crc32(json.dumps(value).encode()) for key, value in facts.items()}
    digests["the weights"] = checksum_of(state.student if state else {})
    rows = from_each_host([int(state.step) if state else 0, *digests.values()])
    if len(set(steps := rows[:, 0].tolist())) > 1:
        raise UserError(
            "The hosts would start from different steps: "
            f"{abridge(f'{step} on host {i}' for i, step in enumerate(steps))}. They must all see one "
            "workdir, on a shared file system or in a bucket."
        )
    if unequal := [key for key, column in zip(digests, rows.T[1:], strict=True) if len(set(column)) > 1]:
        raise UserError(
            f"The hosts differ in {abridge(unequal)}. Start each with the same config, data and workdir."
        )


class AgreedBatches:
    """Batches that every host has, until any host meets a bad file or is asked to stop."""

    def __init__(self, batches: Iterator[Any], steps: int) -> None:
        self._batches = batches
        self._left = steps
        self._ready = list[Any]()
        self.fault: UserError | None = None
        self.signal_number = 0
        self.seconds_reading = 0.0
        """In the latest call of `next`."""

    def next(self, signal_number: int) -> Any | None:
        """None once the hosts have agreed to stop. Then `fault` or `signal_number` says why."""
        self.seconds_reading = 0.0
        if not self._ready and self.fault is None:
            self._vote(signal_number)
        return self._ready.pop(0) if self._ready else None

    def _vote(self, signal_number: int) -> None:
        wanted = min(steps_a_vote(), self._left)
        start = time.perf_counter()
        try:
            while len(self._ready) < wanted:
                self._ready.append(next(self._batches))
        except UserError as error:
            self.fault = error
        self.seconds_reading = time.perf_counter() - start
        counts, signals = from_each_host([len(self._ready), signal_number]).T
        if counts.min() < wanted:
            self.fault = self.fault or UserError(f"Host {counts.argmin()} could not read a file.")
        self.signal_number = int(signals.max())
        self._left = self._left - wanted
        del self._ready[0 if self.signal_number else counts.min() :]
