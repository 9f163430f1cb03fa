"""The training loop: it feeds the compiled step, and logs, saves and evaluates between steps."""

import re
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any

import jax
import numpy as np

from t2s_jax.config.terms import uses_tf_data
from t2s_jax.datasets.batching.pipeline import batches
from t2s_jax.datasets.dataset import Dataset
from t2s_jax.errors import Stopped, UserError
from t2s_jax.evaluation.evaluate import score
from t2s_jax.evaluation.metrics import headline
from t2s_jax.inference.pictures import Row, training_row
from t2s_jax.inference.segmenter import Segmenter
from t2s_jax.method.method import Method
from t2s_jax.method.state import TrainState
from t2s_jax.method.step import Metrics
from t2s_jax.report.recorder import Callback, Recorder, as_record
from t2s_jax.runtime import host_memory
from t2s_jax.runtime.devices import Devices, is_lead, to_host
from t2s_jax.runtime.hosts import failing_together
from t2s_jax.runtime.progress import Progress, say, warn
from t2s_jax.runtime.stopping import StopRequest, catching_signals
from t2s_jax.runtime.threads import core_count
from t2s_jax.training.data import TrainingData
from t2s_jax.training.hosts import AgreedBatches, steps_a_vote
from t2s_jax.training.staleness import record_unreadable
from t2s_jax.workdir import checkpoints
from t2s_jax.workdir.best import keep_if_best
from t2s_jax.workdir.folder import Workdir

STEPS_AHEAD = 2
"""Queued on the devices: enough that they never wait, few enough that a stop is prompt."""
TRAINING_ROWS = 3
SECONDS_BETWEEN_UPLOADS = 120
STARVED_SHARE, STARVED_SECONDS = 0.3, 2
"""A run is warned if it waits this share of its time for input, and this long between two logs."""


class Loop:
    def __init__(
        self,
        method: Method,
        devices: Devices,
        workdir: Workdir,
        state: TrainState,
        inputs: TrainingData,
        val: Dataset | None,
        meta: dict[str, Any],
        publish: Callable[[], None] = lambda: None,
        callbacks: Sequence[Callback] = (),
    ) -> None:
        """`publish` sends the workdir to its bucket, if it has one."""
        self.publish = publish
        self.published = time.perf_counter()
        self.waited: float | None = 0.0
        """For input, since the last log. None once that has been warned of."""
        self.config = method.config
        self.devices = devices
        self.workdir = workdir
        self.inputs = inputs
        self.val = val
        self.meta = meta
        self.done = self.saved = self.logged = int(state.step)
        self.skipped = int(state.skipped_steps)
        self.state = devices.replicate(state)
        self.recent: deque[Metrics] = deque(maxlen=max(TRAINING_ROWS, STEPS_AHEAD + 1))
        self.segmenter = Segmenter(self.config, devices=devices.local, memory=lambda: meta["memory"])
        self.recorder = Recorder(workdir, self.config, self.done, callbacks) if is_lead() else None
        self.clock = time.perf_counter()

    def run(self, step: Any, last: int) -> None:
        """Up to step `last`, which is saved."""
        config = self.config
        steps = range(self.done, last)
        stream = batches(
            self.inputs.cropper,
            steps,
            config.batch_size,
            self.devices.share,
            steps_a_vote() + 1,
            uses_tf_data(config),
        )
        progress = Progress("step", config.steps, self.done, unit="step")
        with closing(stream), progress, catching_signals() as stop:
            agreed = AgreedBatches(stream, len(steps))
            self.clock = time.perf_counter()
            for _ in steps:
                self.state, metrics = step(self.state, self._next_batch(agreed, stop))
                self.done += 1
                self.recent.append(metrics)
                if len(self.recent) > STEPS_AHEAD:
                    self.recent[-1 - STEPS_AHEAD]["loss/total"].block_until_ready()
                progress.advance()
                if self.due(config.log_every):
                    self._log(progress)
                if self.due(config.checkpoint_every) or self.due(config.eval_every):
                    with self._clock_stopped():
                        self._save()
                        self._evaluate_if_due(stop)
                        host_memory.release()
            self._save()

    def due(self, every: int) -> bool:
        started = self.done > 0 or self.config.head_start.steps > 0
        return started and (self.done % every == 0 or self.done == self.config.steps)

    def evaluate(self) -> None:
        self.segmenter.use(to_host(self.state.student))
        rows: dict[str, list[Row]] = {}
        summary = None
        confusion = None
        if self.val is not None:
            result = score(self.segmenter, self.val, self.done, self.inputs.source_pixels)
            summary = result.summary
            confusion = result.confusion
            rows = {name: some for name, some in (("val", result.rows), ("worst", result.worst)) if some}
            say(f"step {self.done}: {headline(result.summary)}")
            if self.config.keep_best and is_lead():
                keep_if_best(
                    self.workdir, self.config, self.meta, result.summary, lambda: to_host(self.state)
                )
        if self.recorder is not None:
            if self.recent:
                pictures = [to_host(metrics["pictures"]) for metrics in self.recent]
                rows = {"training": list(map(self._training_row, pictures))} | rows
            self.recorder.show(self.done, summary, confusion, rows)
            self.publish()
        self.segmenter.use({})  # frees its copy on the devices

    def close(self) -> None:
        if self.recorder is not None:
            self.recorder.close()

    def _training_row(self, pictures: dict[str, np.ndarray]) -> Row:
        prediction = self.segmenter.segment(pictures.get("target", pictures["source"]), native=True)
        return training_row(pictures | {"prediction": prediction}, self.segmenter.palette)

    def _next_batch(self, agreed: AgreedBatches, stop: StopRequest) -> Any:
        """Saves and raises instead if any host has met a bad file or been asked to stop."""
        batch = agreed.next(stop.signal_number)
        if self.waited is not None and self.recent:  # the first batch also starts the pipeline
            self.waited += agreed.seconds_reading
        if batch is not None:
            return next(self.devices.feed([batch]))
        self._save()
        saved = f"Step {self.done} is saved, and the same command resumes." if self.done else ""
        if agreed.fault:
            if is_lead():
                record_unreadable(self.workdir, self.inputs.datasets, str(agreed.fault))
            raise UserError(f"{agreed.fault}\n{saved}".strip())
        raise Stopped(f"Stopped. {saved}".strip(), agreed.signal_number)

    def _warn_if_starved(self, seconds: float) -> None:
        if self.waited is None:
            return
        share = self.waited / seconds
        starved = self.waited > max(STARVED_SHARE * seconds, STARVED_SECONDS)
        self.waited = None if starved else 0.0
        if starved:
            warn(
                f"The run waits for its input pipeline {share:.0%} of the time, on {core_count()} CPU "
                "cores. Give it more cores, or read from the records that `prepare` writes."
            )

    def _log(self, progress: Progress) -> None:
        metrics = to_host({name: x for name, x in self.recent[-1].items() if name != "pictures"})
        now = time.perf_counter()
        bad_steps = int(metrics.pop("bad_steps"))
        seconds = (now - self.clock) / (self.done - self.logged)
        self._warn_if_starved(now - self.clock)
        self.clock = now
        self.logged = self.done
        if self.devices.count > 1:  # see `Shards.norm`
            metrics = {
                re.sub(r"^gradient_norm/(?!total)", "gradient_norm_estimate/", k): x
                for k, x in metrics.items()
            }
        record = as_record(self.done, metrics, self.config.classes)
        record["seconds_per_step"] = seconds
        if self.recorder is not None:
            self.recorder.log(record)
            progress.show(f"loss {metrics['loss/total']:.3f}  {seconds:.2f} s/step", seconds)
        if now - self.published > SECONDS_BETWEEN_UPLOADS:
            with self._clock_stopped():
                self.publish()
            self.published = now
        if bad_steps >= min(self.config.max_bad_steps, self.config.steps):
            self._save()
            raise UserError(
                f"The last {bad_steps} steps were not finite, in {_culprits(record)}. None of them "
                "changed the weights. Try a lower rate or weight of that term, or precision=float32, in "
                f"another --workdir with --config.init_from={self.workdir}."
            )
        if record["skipped_steps"] > self.skipped:
            warn(f"{record['skipped_steps'] - self.skipped} steps were not finite, and were skipped.")
            self.skipped = record["skipped_steps"]

    def _save(self) -> None:
        with failing_together():
            if self.done > self.saved and is_lead():
                keep = self.config.keep_checkpoints
                checkpoints.save(self.workdir.checkpoints, to_host(self.state), self.meta, keep)
                self.publish()
        self.saved = self.done

    def _evaluate_if_due(self, stop: StopRequest) -> None:
        alone = jax.process_count() == 1
        if self.due(self.config.eval_every):
            if alone and stop.signal_number:
                raise Stopped(f"Stopped. Step {self.done} is saved.", stop.signal_number)
            stop.interrupts = alone
            self.evaluate()
            stop.interrupts = False

    @contextmanager
    def _clock_stopped(self) -> Iterator[None]:
        jax.block_until_ready(self.state)
        start = time.perf_counter()
        yield
        self.clock += time.perf_counter() - start


def _culprits(record: dict[str, Any]) -> str:
    for kind in ("loss/", "gradient_norm/", "gradient_norm_estimate/"):
        names = [k for k, v in record.items() if k.startswith(kind) and v is None and k != kind + "total"]
        if names:
            return ", ".join(names)
    return "the summed gradient or BatchNorm's statistics"
